"""What of a fit goes into an archive, and how it comes back."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.categories import Categories, OrdinalScale
from pyomo_sem.data.constants import constant_values
from pyomo_sem.data.dataset import Dataset, Summary
from pyomo_sem.data.options import DataOptions
from pyomo_sem.data.summaries import dataset_of
from pyomo_sem.data.writing import PathName
from pyomo_sem.estimators.registry import find_estimator
from pyomo_sem.inference.results import Inference, Results, constraint_frame, ready
from pyomo_sem.language import parse, resolve
from pyomo_sem.language.covariance_structure import covariance_structure
from pyomo_sem.language.splines import with_knots
from pyomo_sem.options import Options
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.storage.archive import read_archive, write_archive
from pyomo_sem.storage.index import decode_index, decode_label, encode_index, encode_label
from pyomo_sem.version import __version__

_PLAIN = ("converged", "identified", "status", "iterations", "edited")
_OPTIONS = ("estimator", "starts", "seed")
_DATA_OPTIONS = ("group", "missing", "ignore_case")
# Files from before these options lack them.
_LATER_DATA_OPTIONS = ("cluster", "sampling_weights", "std_lv", "orthogonal")


def _encoded(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: encode_label(value) for name, value in values.items()}


def _decoded(record: Mapping[str, Any]) -> dict[str, Any]:
    return {name: decode_label(value) for name, value in record.items()}


def _options_record(options: Options) -> dict[str, Any]:
    profile = options.profile
    return {
        **_encoded({name: getattr(options, name) for name in _OPTIONS}),
        "weights": options.weights,
        "loss": options.loss,
        "weight_options": _encoded(options.weight_options),
        "ml_options": _encoded(options.ml_options),
        "profile": profile.name,
        # A solver object cannot be saved; its name may find it again.
        "solver": profile.solver if isinstance(profile.solver, str) else profile.name,
        "solver_options": _encoded(profile.options),
    }


def save_fit(
    path: PathName, results: Results, inference: Inference, text: str, reading: DataOptions
) -> None:
    dataset, constraints = results.dataset, results.constraints
    manifest = {
        "written_by": __version__,
        "model": text,
        "options": _options_record(results.options),
        "data_options": {
            **_encoded({name: getattr(reading, name) for name in _DATA_OPTIONS}),
            **_encoded({name: getattr(reading, name) for name in _LATER_DATA_OPTIONS}),
            "equal": list(reading.equal),
            "ordered": list(reading.ordered),
            "na_values": [encode_label(code) for code in reading.na_values],
        },
        "columns": list(dataset.columns),
        "levels": {name: list(levels) for name, levels in results.spec.categories},
        "ordinal_scales": {name: own._asdict() for name, own in results.spec.ordinal_scales},
        "groups": list(dataset.group_names),
        "group_codes": list(dataset.group_codes),
        "latents": list(results.scores.columns),
        "knots": [list(spline.knots) for spline in results.spec.splines],
        "labels": list(results.residuals.columns),
        "params": list(results.params.index),
        "weights": list(results.weights.index),
        "r_squared": list(inference.r_squared.index),
        "optima": None if results.optima is None else list(results.optima.columns),
        **_encoded({name: getattr(results, name) for name in (*_PLAIN, "objective")}),
        "warnings": list(results.warnings),
        "table_notes": list(inference.notes),
        "measures": _encoded(results.measures),
        "seconds": _encoded(results.seconds),
        "constraints": [[*map(encode_label, row)] for row in constraints.itertuples()],
        "index": encode_index(dataset.index),
    }
    arrays = {
        "data": np.array([*dataset.columns.values()]).reshape(-1, dataset.n).T,
        "group_of_case": dataset.group_of_case.astype(np.int64),
        "history": np.array(results.history, dtype=float),
    }
    if dataset.sampling_weights is not None:
        arrays["sampling_weights"] = dataset.sampling_weights
    if dataset.cluster_of_case is not None:
        arrays["cluster_of_case"] = dataset.cluster_of_case.astype(np.int64)
    if dataset.summaries:
        manifest["sample_sizes"], arrays["data"] = dataset.group_sizes, arrays["data"] * np.nan
        arrays["sample_covariances"] = np.array([own.covariance for own in dataset.summaries])
        if results.spec.has_means:
            arrays["sample_means"] = np.array([own.means for own in dataset.summaries])
    tables = ("params", "scores", "score_sds", "residuals", "weights", "error_cov", "optima")
    frames = {name: getattr(results, name) for name in tables}
    frames |= {k: getattr(inference, k) for k in ("covariance", "standardised", "r_squared")}
    arrays |= {name: frame.to_numpy(float) for name, frame in frames.items() if frame is not None}
    write_archive(path, manifest, arrays, reading.inputs)


def _assemble(manifest: dict[str, Any], arrays: dict[str, Any]) -> tuple[Results, str, DataOptions]:
    given, chosen = manifest["data_options"], manifest["options"]
    reading = DataOptions(
        equal=tuple(given["equal"]),
        na_values=tuple(map(decode_label, given["na_values"])),
        ordered=tuple(given.get("ordered", ())),
        **{name: decode_label(given[name]) for name in _DATA_OPTIONS},
        **{name: decode_label(given[name]) for name in _LATER_DATA_OPTIONS if name in given},
    )
    options = Options(
        Profile(chosen["profile"], chosen["solver"], _decoded(chosen["solver_options"])),
        chosen["weights"],
        _decoded(chosen["weight_options"]),
        ml_options=_decoded(chosen["ml_options"]),
        loss=chosen.get("loss", "squared"),
        **{name: chosen[name] for name in _OPTIONS},
    )
    columns, groups = manifest["columns"], manifest["groups"]
    index = decode_index(manifest["index"])
    spec = resolve(
        parse(manifest["model"]),
        columns,
        groups,
        reading.equal,
        reading.ignore_case,
        std_lv=reading.std_lv,
        orthogonal=reading.orthogonal,
        ordered=reading.ordered,
        ordinal_scales=[
            (name, OrdinalScale(tuple(own["values"]), tuple(own["labels"]), own["are_texts"]))
            for name, own in dict(manifest.get("ordinal_scales", {})).items()
        ],
        categories=[Categories(k, tuple(v)) for k, v in dict(manifest.get("levels", {})).items()],
    )
    data = dict(zip(columns, arrays["data"].T.copy(), strict=True))
    spec = with_knots(spec, manifest.get("knots", ()))
    names, labels, latents = manifest["params"], manifest["labels"], manifest["latents"]
    inference = Inference(
        pd.DataFrame(arrays["covariance"], names, names),
        pd.Series(arrays["standardised"], names),
        pd.Series(arrays["r_squared"], manifest["r_squared"]),
        tuple(manifest["table_notes"]),
    )
    optima = score_sds = None
    if "optima" in arrays:
        optima = pd.DataFrame(arrays["optima"], columns=manifest["optima"])
        optima.isetitem(1, arrays["optima"][:, 1].astype(np.int64))  # the counts of starts
    if "score_sds" in arrays:
        score_sds = pd.DataFrame(arrays["score_sds"], index, latents)
    group_of_case = arrays["group_of_case"].astype(np.intp)
    codes = tuple(manifest.get("group_codes", groups))
    dataset = Dataset(index, data, group_of_case, tuple(groups), group_codes=codes)
    if reading.sampling_weights is not None:
        weights, name = arrays["sampling_weights"], str(reading.sampling_weights)
        dataset = replace(dataset, sampling_weights=weights, weights_column=name)
    if reading.cluster is not None:
        clusters, name = arrays["cluster_of_case"].astype(np.intp), str(reading.cluster)
        dataset = replace(dataset, cluster_of_case=clusters, cluster_column=name)
    if sizes := manifest.get("sample_sizes"):
        means = arrays.get("sample_means", [None] * len(sizes))
        summaries = map(Summary, sizes, arrays["sample_covariances"], means)
        dataset = dataset_of(columns, dict(zip(groups, summaries, strict=True)))
        spec = spec if "sample_means" in arrays else covariance_structure(spec)
    results = Results(
        spec=replace(spec, constants=(*constant_values(dataset, columns).items(),)),
        dataset=dataset,
        options=options,
        params=pd.Series(arrays["params"], names),
        scores=pd.DataFrame(arrays["scores"], index, latents),
        residuals=pd.DataFrame(arrays["residuals"], index, labels),
        weights=pd.Series(arrays["weights"], manifest["weights"]),
        error_cov=pd.DataFrame(arrays["error_cov"], labels, labels),
        objective=decode_label(manifest["objective"]),
        warnings=tuple(manifest["warnings"]),
        measures=_decoded(manifest["measures"]),
        constraints=constraint_frame([[*map(decode_label, r)] for r in manifest["constraints"]]),
        infer=partial(ready, inference),
        present=find_estimator(options).present,
        optima=optima,
        score_sds=score_sds,
        history=tuple(arrays["history"].tolist()),
        seconds=_decoded(manifest["seconds"]),
        **{name: manifest[name] for name in _PLAIN},
    )
    return results, manifest["model"], reading


def load_fit(path: PathName) -> tuple[Results, str, DataOptions]:
    """The results, the model text, and how the data met the model."""
    return read_archive(path, _assemble)
