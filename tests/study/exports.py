"""Simulated files, as untidy as a bank's or a data vendor's exports."""

from pathlib import Path

import numpy as np
import pandas as pd


def loan_tape(path, loans=900, quarters=14):
    """Quarter-end snapshots. Loan-to-value and the score drive the next quarter's default. Gives the clean rows."""
    random, rows = np.random.default_rng(0), []
    ends = pd.period_range("2019Q1", periods=quarters, freq="Q").end_time.normalize()
    for loan in range(loans):
        first = max(random.integers(-8, quarters - 2), 0)
        fixed = {
            "Loan No": f"{loan + 1:06}",
            "CustomerID": 50_000 + loan // 2 * 7,
            "Origination Date": f"{ends[first] - pd.Timedelta(days=int(random.integers(20, 900))):%m/%d/%Y}",
            "Marital Status": random.choice(
                ["Single", "Married", "Divorced", "Widowed"], p=[0.4, 0.45, 0.12, 0.03]
            ),
            "secured": int(random.random() < 0.3),
            "NAICS": random.choice([236115, 441110, 531120, 621111, 722511]),
        }
        ltv, score, balance = random.normal(70, 12), random.normal(700, 45), random.lognormal(11, 1.3)
        in_default = 0
        for quarter in range(first, quarters):
            rate = np.exp(-3.6 + 0.05 * (ltv - 70) - 0.012 * (score - 700))
            in_default += in_default > 0 or (quarter > first and random.random() < -np.expm1(-rate))
            ltv, score, balance = ltv + random.normal(0, 3), score + random.normal(0, 10), balance * 0.97
            values = {
                "Snapshot": f"{ends[quarter]:%m/%d/%Y}",
                "Balance": f"${balance:,.2f}",
                "LTV": f"{ltv:.1f}%",
                "Bureau Score": -999 if random.random() < 0.01 else round(score),
                "default_probability": round(min(4 * rate, 1), 4),
                "Recovery Amount": round(0.4 * balance) if in_default else "",
                "Default Flag": "Y" if in_default else "N",
            }
            rows.append(fixed | values)
            if in_default == 3 or (not in_default and random.random() < 0.02):
                break
    tape = pd.DataFrame(rows)
    # The export ran twice for a few loans.
    pd.concat([tape, tape[:4]], ignore_index=True).to_csv(path)
    return tape


def fundamentals(folder, firms=700):
    """Yearly accounts in the manner of Compustat, and a list of deletions. Gives the dates of the bankruptcies."""
    random, rows, deletions = np.random.default_rng(0), [], []
    for firm in range(firms):
        month = random.choice([12, 12, 12, 12, 12, 12, 6, 9, 3])
        fixed = {
            "gvkey": f"{1004 + 3 * firm:06}",
            "tic": f"T{firm}",
            "conm": f"FIRM {firm}, INC",
            "indfmt": "INDL",
        }
        fixed |= {
            "curcd": "USD",
            "sich": random.choice([1311, 2834, 3674, 4911, 7372]),
            "cik": 700_001 + 13 * firm,
        }
        assets, leverage, profit = (
            random.lognormal(5, 2),
            random.normal(0.55, 0.18),
            random.normal(0.02, 0.07),
        )
        for year in range(max(random.integers(1992, 2012), 2000), 2016):
            month = 12 if firm % 50 == 0 and year == 2008 else month
            end = pd.Timestamp(year, month, 1) + pd.offsets.MonthEnd()
            assets *= random.lognormal(0.03, 0.15)
            leverage = max(0.55 + 0.8 * (leverage - 0.55) + random.normal(0, 0.11), 0.02)
            profit = 0.02 + 0.6 * (profit - 0.02) + random.normal(0, 0.06)
            # A shell with almost no assets has wild ratios.
            stated = assets / 300 if random.random() < 0.002 else assets
            amounts = {"at": stated, "lt": leverage * assets, "ni": profit * assets, "xrd": 0.05 * assets}
            amounts = {
                name: np.nan if random.random() < 0.01 else round(value, 3) for name, value in amounts.items()
            }
            amounts["xrd"] = amounts["xrd"] * random.random() if firm % 3 == 0 else np.nan
            dates = {"datadate": f"{end:%Y%m%d}", "fyear": year - (month < 6), "fyr": month}
            if firm % 50 == 0 and year == 2008:
                rows.append(fixed | dates | amounts | {"datadate": "20080630", "fyr": 6})
            rows.append(fixed | dates | amounts)
            failed = random.random() < -np.expm1(-np.exp(-4.2 + 4 * (leverage - 0.55) - 8 * profit))
            if failed or random.random() < 0.03:
                # One failure in five comes in the second year after the last accounts.
                day = pd.Timestamp(year + 1 + (random.random() < 0.2), 1, 1) + pd.Timedelta(
                    days=random.integers(360)
                )
                reason = random.choice(["Chapter 11", "Chapter 7"] if failed else ["Merger", "Went private"])
                deletions.append({"GVKEY": fixed["gvkey"], "Reason": reason, "Event Date": day})
                break
    listed = pd.DataFrame(deletions).query("`Event Date` < '2016'")
    strangers = pd.DataFrame(
        {"GVKEY": ["999001"], "Reason": "Chapter 11", "Event Date": pd.Timestamp(1987, 3, 2)}
    )
    pd.DataFrame(rows).to_csv(Path(folder, "funda.csv"), index=False)
    pd.concat([strangers, listed]).to_csv(Path(folder, "deletions.csv"), index=False, date_format="%d-%b-%Y")
    return listed.loc[listed["Reason"].str.startswith("Chapter"), "Event Date"]
