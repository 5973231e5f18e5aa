"""Tables 3 and 5 and Figure 1 of Yu (2005), computed from the parameters in configs/ and printed beside the paper's."""

from pathlib import Path

import jax

from experiments.timing import require_agreement
from jaxcredit.study._config import load_config
from jaxcredit.study._steps._affine import correlation_table, loading_sweep, side_by_side

CONFIGS = Path(__file__).parents[1] / "configs"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for name in ("yu_table3", "yu_table5"):
        config = load_config(CONFIGS / f"{name}.toml")
        table = correlation_table(config.affine, config.affine.calibrate())
        miss = 100 * (table["correlation"] - table["published"]).abs()
        print(f"{config.title}, in percent: ours (the paper's)\n{side_by_side(table).to_string()}")
        print(f"Largest difference in {len(miss)} cells: {miss.max():.4f} points\n")
        require_agreement(config.title, miss.max(skipna=False), 0.01)
    config = load_config(CONFIGS / "yu_figure1.toml")
    sweep = 100 * loading_sweep(config.affine).droplevel(["class", "other"])
    print(
        f"{config.title}, in percent. The paper prints no values.\n{sweep.to_string(float_format='{:.4f}'.format)}"
    )


if __name__ == "__main__":
    main()
