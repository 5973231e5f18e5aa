"""Whether the demo's story comes from its design: the whole demo again, with one seed after another."""

import argparse
import json
import tempfile
from importlib import resources
from pathlib import Path

import pandas as pd

from experiments.size import sized
from jaxcredit import study


def story(folder: Path) -> dict[str, bool]:
    """Each claim of the demo, judged by its result folder."""

    def table(name: str, *index: str) -> pd.DataFrame:
        return pd.read_csv(folder / f"{name}.csv", index_col=list(index))

    answers = json.loads((folder / "run.json").read_text("utf-8"))["answers"]
    verdicts = {answer["question"]: answer["verdict"] for answer in answers}
    scores = table("count_scores", "model")["log_score"]
    shortfalls = table("portfolio_figures", "figure", "model")["value"]["99% expected shortfall"]
    return {
        "the standard model has an accuracy ratio above 0.5": (
            table("accuracy", "model").at["standard", "accuracy_ratio"] > 0.5
        ),
        "it fails the clustering test, in and out of sample": (
            list(table("clustering_verdicts", "model")["verdict"]) == ["fails", "fails"]
        ),
        "shocks and frailty both forecast counts better": scores.idxmin() == "standard",
        "shocks win out of sample, by more than chance": verdicts["Which model should be used?"]
        == "'shocks'",
        "they raise the shortfall by a quarter or more": shortfalls["shocks"] > 1.25 * shortfalls["standard"],
        "the gradients point to the shocks": verdicts["What moves that risk?"].startswith("Common shocks"),
    }


def with_seed(seed: int) -> dict[str, bool]:
    demo = (resources.files("jaxcredit.study") / "templates" / "demo.toml").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "demo.toml")
        config.write_text(f"seed = {seed}\n{demo}", "utf-8")
        return story(study.run(config, out=Path(folder, "out")).folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=sized(10, 1), help="how many, from 0")
    claims = pd.DataFrame({seed: with_seed(seed) for seed in range(parser.parse_args().seeds)})
    claims.loc["the whole story"] = claims.all()
    for claim, holds in claims.iterrows():
        failing = "" if holds.all() else f", not with {', '.join(map(str, holds.index[~holds]))}"
        print(f"{claim}: {holds.mean():.0%} of {len(holds)} seeds{failing}")


if __name__ == "__main__":
    main()
