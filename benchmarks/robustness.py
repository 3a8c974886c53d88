"""How often the default fit is right, on seeded families of feasible, identified problems.

A fit is right if it is converged, is not called unidentified, meets its constraints, and is no
worse than a fit started at the truth (see judging.py). Times are processor times.

To compare two checkouts' times, run with PYTHONPATH at each in turn:

    robustness.py --timing old.json
    robustness.py --timing new.json --against old.json
"""

import argparse
import json
import statistics
import sys
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from families import FAMILIES, Family
from harness import print_table, print_targets, seconds, use_one_thread
from joblib import Parallel, delayed
from judging import Outcome, Settings, Verdict, admitted_fault, default_fit, is_refusal, judge

import pyomo_sem as sem

_ESTIMATORS = ("cls", "laplace", "ml")
_LEAST_SHARE_RIGHT = 0.99
_MOST_SLOWDOWN = 3.0
_AGREEMENT = 1e-6


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--families", nargs="+", default=["*"], help="names or topics; * and ? match")
    add("--estimators", nargs="+", choices=_ESTIMATORS, default=_ESTIMATORS)
    add("--solver", help="for cls and laplace; the reference keeps the default")
    add("--samples", type=int, help="of each family (20; with --timing 3)")
    add("--seed", type=int, default=0, help="that of the first sample")
    add("--n", type=int, help="cases in a sample (200; with --timing 5,000)")
    add("--jobs", type=int, default=1, help="processes; --timing uses one")
    add("--time-limit", type=float, help="seconds for a solve, in place of the default")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--list", action="store_true", help="print the families by topic")
    mode("--show", action="store_true", help="print the model, truth and fits of one seed")
    mode("--timing", type=Path, metavar="JSON", help="only time the fits, and write this file")
    add("--against", type=Path, metavar="JSON", help="the --timing file of another checkout")
    arguments = parser.parse_args()
    if arguments.against and not arguments.timing:
        parser.error("--against needs --timing")
    for pattern in arguments.families:
        if not _matching([pattern]):
            parser.error(f"no family or topic matches {pattern}; see --list")
    return arguments


def _matching(patterns: Sequence[str]) -> list[Family]:
    return [
        family
        for family in FAMILIES.values()
        if any(fnmatchcase(name, p) for name in (family.name, family.topic) for p in patterns)
    ]


def _show(family: Family, estimators: Sequence[str], seed: int, settings: Settings) -> None:
    def print_fit(title: str, fit: sem.Fit | Exception | None) -> None:
        print(f"\n### {title}\n\n{fit.summary() if isinstance(fit, sem.Fit) else repr(fit)}")

    sample = family.sample(seed, settings.n)
    print(f"## {family.name}, seed {seed}\n\n{sample.text}\n")
    print("Truth:", ", ".join(f"{name} = {value:.4g}" for name, value in sample.truth.items()))
    for estimator in estimators:
        verdict = judge(family, estimator, seed, settings, print_fit)
        print(f"\nVerdict under {estimator}: {verdict.outcome.value}. {verdict.reason}\n")


def _judge_quietly(family_name: str, estimator: str, seed: int, settings: Settings) -> Verdict:
    use_one_thread()
    return judge(FAMILIES[family_name], estimator, seed, settings)


def _counts(verdicts: Sequence[Verdict]) -> list[object]:
    outcomes = Counter(verdict.outcome for verdict in verdicts)
    times = [verdict.seconds for verdict in verdicts if verdict.outcome is not Outcome.REFUSED]
    return [
        *(outcomes[outcome] for outcome in Outcome),
        sum(verdict.reference_failed for verdict in verdicts),
        seconds(statistics.median(times)) if times else "",
    ]


def _measure(
    families: Sequence[Family], estimator: str, seeds: range, settings: Settings, jobs: int
) -> list[tuple[str, str, bool]]:
    """Prints the tables of one estimator, and returns its targets."""
    by_family = {}
    with Parallel(jobs) as workers:
        for family in families:
            print(f"{estimator}: {family.name}", file=sys.stderr, flush=True)
            by_family[family.name] = workers(
                delayed(_judge_quietly)(family.name, estimator, seed, settings) for seed in seeds
            )
    everything = [verdict for verdicts in by_family.values() for verdict in verdicts]
    print_table(
        f"Fits under {estimator}",
        ["family", *(outcome.value for outcome in Outcome), "reference failed", "median time"],
        [[name, *_counts(each)] for name, each in (by_family | {"all": everything}).items()],
    )
    not_right = [
        (name, seed, v.outcome.value, v.reason, "failed" if v.reference_failed else "")
        for name, verdicts in by_family.items()
        for seed, v in zip(seeds, verdicts, strict=True)
        if v.outcome not in (Outcome.RIGHT, Outcome.REFUSED)
    ]
    if not_right:
        header = ["family", "seed", "outcome", "how", "reference"]
        print_table(f"Not right under {estimator}", header, not_right)
    outcomes = Counter(verdict.outcome for verdict in everything)
    taken = len(everything) - outcomes[Outcome.REFUSED]
    if not taken:
        return []
    right, silent = outcomes[Outcome.RIGHT], outcomes[Outcome.SILENT]
    return [
        (
            f"{estimator}: at least {_LEAST_SHARE_RIGHT:.0%} right",
            f"{right} of {taken}, {right / taken:.1%}",
            right >= _LEAST_SHARE_RIGHT * taken,
        ),
        (f"{estimator}: none wrong in silence", str(silent), silent == 0),
        *_agreement(by_family, seeds, estimator),
    ]


def _agreement(
    by_family: dict[str, list[Verdict]], seeds: range, estimator: str
) -> list[tuple[str, str, bool]]:
    """Of a chosen solver with the default. Prints the fits that are further apart."""
    distances = [
        (name, seed, verdict.distance)
        for name, verdicts in by_family.items()
        for seed, verdict in zip(seeds, verdicts, strict=True)
        if verdict.distance is not None
    ]
    if not distances:
        return []
    if far := [(name, seed, f"{d:.2e}") for name, seed, d in distances if not d <= _AGREEMENT]:
        print_table(f"Apart from the default under {estimator}", ["family", "seed", "by"], far)
    aim = f"{estimator}: within {_AGREEMENT:g} of the default solver"
    return [(aim, f"{len(distances) - len(far)} of {len(distances)}", not far)]


def _time(family: Family, estimator: str, seeds: range, settings: Settings) -> dict | None:
    """None if the estimator does not take the family."""
    print(f"{estimator}: {family.name}", file=sys.stderr, flush=True)
    times, failed = [], 0
    for seed in seeds:
        fit, spent = default_fit(family.sample(seed, settings.n), estimator, settings)
        if is_refusal(fit, family, estimator, settings):
            return None
        times.append(spent)
        failed += bool(admitted_fault(fit))
    return {"seconds": statistics.median(times), "each": times, "failed": failed}


def _print_slowdowns(fits: dict[str, Any], before: dict[str, Any]) -> list[tuple[str, str, bool]]:
    ratios = {
        name: fit["seconds"] / before[name]["seconds"]
        for name, fit in fits.items()
        if name in before
    }
    rows = [
        [name, *_time_cells(before[name]), *_time_cells(fits[name]), f"{ratio:.2f}"]
        for name, ratio in ratios.items()
    ]
    print_table("Median times", ["fit", "before", "failed", "now", "failed", "ratio"], rows)
    if unmatched := [name for name in fits if name not in before]:
        print(f"\nNot timed before: {', '.join(unmatched)}.")
    slow = [name for name, ratio in ratios.items() if ratio > _MOST_SLOWDOWN]
    aim = f"no fit takes over {_MOST_SLOWDOWN:g} times as long"
    return [(aim, f"{len(slow)} of {len(ratios)} do", bool(ratios) and not slow)]


def _time_cells(fit: dict[str, Any]) -> list[object]:
    return [seconds(fit["seconds"]), fit["failed"]]


def _timing(
    families: Sequence[Family], seeds: range, settings: Settings, arguments: argparse.Namespace
) -> list[tuple[str, str, bool]]:
    conditions = {"seeds": list(seeds), **vars(settings)}
    before = json.loads(arguments.against.read_text()) if arguments.against else None
    if before and before["conditions"] != conditions:
        sys.exit(f"{arguments.against} was timed under other conditions: {before['conditions']}")
    fits = {}
    for estimator in arguments.estimators:
        # The first fit of a process pays for imports.
        sem.Model("F =~ y1 + a*y2 + y3\na >= 0").fit(
            sem.example("democracy").data, estimator=estimator
        )
        for family in families:
            if timed := _time(family, estimator, seeds, settings):
                fits[f"{family.name} ({estimator})"] = timed
                # After each family, so that a long run may be cut short.
                record = {"conditions": conditions, "fits": fits}
                arguments.timing.write_text(json.dumps(record, indent=1))
    if before:
        return _print_slowdowns(fits, before["fits"])
    rows = [[name, *_time_cells(fit)] for name, fit in fits.items()]
    print_table("Median times", ["fit", "time", "failed"], rows)
    return []


def main() -> int:
    arguments = _arguments()
    use_one_thread()
    families = _matching(arguments.families)
    n, samples = (5000, 3) if arguments.timing else (200, 20)
    settings = Settings(arguments.n or n, arguments.solver, arguments.time_limit)
    seeds = range(arguments.seed, arguments.seed + (arguments.samples or samples))
    if arguments.list:
        rows = [(family.topic, family.name, family.refused_by or "") for family in families]
        print_table("Families", ["topic", "family", "refused by"], rows)
        return 0
    if arguments.show:
        for family in families:
            _show(family, arguments.estimators, arguments.seed, settings)
        return 0
    print(f"{len(families)} families, seeds {seeds[0]} to {seeds[-1]}; {settings}.")
    if arguments.timing:
        targets = _timing(families, seeds, settings, arguments)
    else:
        targets = [
            target
            for estimator in arguments.estimators
            for target in _measure(families, estimator, seeds, settings, arguments.jobs)
        ]
    if targets:
        print_targets(targets)
    return int(not all(met for _, _, met in targets))


if __name__ == "__main__":
    sys.exit(main())
