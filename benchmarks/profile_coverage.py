"""How often the profile interval of the piecewise design's breakpoint covers its true value."""

import argparse
from time import process_time

import pandas as pd
from harness import print_table, print_targets, use_one_thread

import pyomo_sem as sem

_CASES, _NAME, _TARGET = 200, "x0", (0.92, 0.98)


def intervals(design: sem.Design, sample: int, estimator: str) -> dict[str, float]:
    """Empty if the fit or its profile is refused. That counts as a miss."""
    data = sem.simulate(design, _CASES, sample=sample)
    try:
        fit = sem.example("piecewise").model.fit(data, estimator=estimator)
        profile = fit.profile(_NAME)
    except sem.SemError as error:
        print(f"{estimator}, sample {sample}: {error}")
        return {}
    normal = fit.table().loc[_NAME, ["ci_low", "ci_high"]]
    return {"low": profile.low, "high": profile.high, **normal}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--estimators", nargs="+", default=["laplace", "ml"])
    arguments = parser.parse_args()
    use_one_thread()
    design = sem.Design.from_file(sem.example("piecewise").design_path)
    true, rows, targets = design.params[_NAME], [], []
    for estimator in arguments.estimators:
        began = process_time()
        found = pd.DataFrame(intervals(design, k, estimator) for k in range(arguments.samples))
        profile, normal = (
            ((found[low] <= true) & (true <= found[high])).mean()
            for low, high in (("low", "high"), ("ci_low", "ci_high"))
        )
        failed = found[["low", "high"]].isna().any(axis=1).sum()
        seconds = (process_time() - began) / arguments.samples
        rows.append((estimator, f"{profile:.1%}", f"{normal:.1%}", failed, f"{seconds:.2f}"))
        is_met = _TARGET[0] <= profile <= _TARGET[1]
        targets.append((f"{estimator} covers in 92% to 98%", f"{profile:.1%}", is_met))
    header = ["estimator", "profile covers", "normal covers", "failed", "seconds a sample"]
    print_table(f"95% intervals; n={_CASES}, {arguments.samples} samples", header, rows)
    print_targets(targets)


if __name__ == "__main__":
    main()
