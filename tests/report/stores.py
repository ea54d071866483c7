"""The archived stores, and stores made by hand for cases that no small campaign gives."""

import shutil
from pathlib import Path

import stochupd
from stochupd.io.store.writer import create_store, writing

ARCHIVES = Path(__file__).resolve().parent.parent / "fixtures" / "format_1"
#: Each archived store, and the figures that its report has.
FIGURES = {
    "signals": ["densities", "marginals", "pairs", "signals", "windows", "hysteresis", "stages"],
    "selection": ["densities", "evidences", "marginals", "pairs", "outputs", "stages"],
    "parameters": ["pairs", "outputs", "prediction", "p_boxes", "stages"],
    "modal": ["pairs", "outputs", "stages"],
    "hierarchical": ["segments", "pairs", "segment_fits", "prediction"],
    "manifold": ["manifold", "pairs", "signals"],
}


def unpacked(name, folder):
    shutil.unpack_archive(ARCHIVES / f"{name}.zip", folder / f"{name}.zarr")
    return stochupd.open(folder / f"{name}.zarr")


def made(path, groups, method="parameters", status="complete", **summary):
    create_store(path, {"method": method, "status": status, "summary": summary})
    with writing(path) as store:
        for name, dataset in groups.items():
            store.write_group(name, dataset)
    return stochupd.open(path)


def changed(result, **summary):
    """``result`` with other entries in its summary."""
    with writing(result.path) as store:
        store.update(summary=store.attributes["summary"] | summary)
    return stochupd.open(result.path)
