"""Every workflow at a small size, beside its recorded results.

    python -m validation.seeded [--record] [NAME]...

A change that is meant to leave the numbers alone must leave them within a tenth of a posterior
deviation. Each kind of processor has a record of its own: another rounding can send a chain along
another path, and the Monte Carlo error of so few particles is as large as that limit.
"""

import json
import platform
import sys
from pathlib import Path

from stochupd.core.simd.compiling import vector_width
from validation.common import (
    SKIPPED,
    finished,
    isolated_column,
    isolated_frame,
    print_table,
    real_data,
)

PROCESSOR = platform.machine() + ("_avx512" if vector_width() == 8 else "")
RECORD = Path(__file__).with_name(f"seeded_{PROCESSOR}.json")
LARGEST_SHIFT = 0.1
FEW = "sampler.particles=200"
SHORT_BRIDGE = ("model.duration=10", "model.dt=0.005", "observations.synthetic.count=40")
CASES = {
    "bridge_pier": ("bridge_pier.toml",),
    "bridge_pier_takatori": ("bridge_pier.toml",),
    "bridge_pier_as_published": (
        "bridge_pier_as_published.toml",
        *SHORT_BRIDGE,
        "simulation.samples=64",
    ),
    "calculix_slab": ("calculix_slab/calculix_slab.toml", FEW),
    "cyclic_specimens": ("cyclic_specimens/cyclic_specimens.toml", FEW),
    "cyclic_test": ("cyclic_test/cyclic_test.toml", FEW, "likelihood.correlation=none"),
    "isolated_building": ("isolated_building.toml", FEW),
    "copula_selection": ("copula_selection.toml", "observations.synthetic.count=150", FEW),
    "friction_rig": ("friction_rig.toml",),
    "friction_rig_rules": ("friction_rig_rules.toml", "sampler.chains=3", FEW),
    "hierarchical_frame": ("hierarchical_frame.toml", "observations.synthetic.segments=16"),
    "hierarchical_oscillator": ("hierarchical_oscillator.toml",),
    "hierarchical_oscillator_sampled": (
        "hierarchical_oscillator.toml",
        "observations.synthetic.segments=12",
        "hyperparameters.full_posterior=true",
    ),
    "manifold_m1": ("manifold_m1.toml",),
    "manifold_m2": ("manifold_m2.toml",),
    "opensees_column": ("opensees_column/opensees_column.toml", isolated_column(), FEW),
    "opensees_frame": (
        "opensees_frame/opensees_frame.toml",
        isolated_frame(),
        "sampler.particles=20",
        "sampler.moves=1",
        "sampler.refine_evidence=false",
    ),
    "own_python_model": ("own_python_model/own_python_model.toml", FEW),
    "shear_building": ("shear_building.toml", FEW),
    "shear_building_bimodal": ("shear_building_bimodal.toml",),
    "spring_mass": ("spring_mass.toml", "observations.synthetic.count=150", FEW),
    "spring_mass_direct": (
        "spring_mass.toml",
        "observations.synthetic.count=40",
        "observations.synthetic.noise_sd=0.002",
        "likelihood.noise=inferred",
        "simulation={strategy='direct', samples=64}",
        "sampler={particles=60, max_moves=3}",
    ),
    "spring_mass_noisy": (
        "spring_mass.toml",
        "observations.synthetic.count=40",
        "observations.synthetic.noise_sd=0.002",
        "likelihood.noise=inferred",
        FEW,
    ),
}


def result_of(name):
    """The case's runs, log evidence, and each quantity's mean and deviation; None if skipped."""
    workflow, *overrides = CASES[name]
    if name.endswith("takatori"):
        if (record := real_data("records/takatori.NS")) is None:
            return None
        overrides.append(f"model.ground_motion={{file='{record}', units='gal'}}")
    with finished(workflow, *overrides, workers=0) as result:
        summary = result.summary()
    return {
        "runs": summary["simulator_runs"],
        "log_evidence": summary["log_evidence"],
        "warnings": len(summary["warnings"]),
        "estimates": {key: [one["mean"], one["sd"]] for key, one in summary["estimates"].items()},
    }


def shift(before, now):
    """The largest change of a mean or a deviation, in recorded deviations."""
    return max(
        abs(new - old) / (recorded[1] or 1.0)
        for key, recorded in before["estimates"].items()
        for old, new in zip(recorded, now["estimates"][key], strict=True)
    )


def main():
    names = [word for word in sys.argv[1:] if word != "--record"] or CASES
    recorded = json.loads(RECORD.read_text(encoding="utf-8")) if RECORD.exists() else {}
    if not recorded and "--record" not in sys.argv:
        print(f"{SKIPPED} there is no {RECORD.name}. Write it with --record before your change.")
        return
    found = {name: result for name in names if (result := result_of(name))}
    if "--record" in sys.argv:
        lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted((recorded | found).items())]
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
        return
    shifts = {name: shift(recorded[name], now) for name, now in found.items()}
    keys = ("runs", "warnings", "log_evidence")
    print_table(
        "Seeded results: as recorded, and now",
        [
            "case",
            "shift, in deviations",
            *(f"{key}{when}" for key in keys for when in ("", " now")),
        ],
        [
            [name, shifts[name], *(one[key] for key in keys for one in (recorded[name], now))]
            for name, now in found.items()
        ],
    )
    if moved := [name for name, size in shifts.items() if size > LARGEST_SHIFT]:
        sys.exit(f"Moved by more than {LARGEST_SHIFT} deviations: {', '.join(moved)}")


if __name__ == "__main__":
    main()
