"""Check with numpydoc the public API, and the main function of each package."""

import inspect
import sys

from numpydoc.validate import validate

import pixelpsf

MAIN_FUNCTIONS = [
    "auto_prior.choice.camera_prior",
    "field.posterior.fit_posterior",
    "images.calibration.read_frame",
    "photometry.table.measure_rows",
    "pipeline.run.run",
    "pipeline.stars.find_stars",
    "psf.rendering.render",
    "report.page.write_report",
    "scene.fitting.fit_scene",
    "scene.selection.select_stars",
    "tables.positions.read_positions",
    "templates.augment.augment",
    "training.fit.train",
    "validation.verdict.judge_frame",
]
# A summary may start beside the quotes and needs no sequel, and no name needs a "See Also". The
# tests require the examples.
IGNORED = {"GL01", "ES01", "SA01", "EX01"}
# A dataclass describes its fields as attributes, and a property or a class may be a noun phrase.
IGNORED_BUT_FOR_FUNCTIONS = {"PR01", "RT01", "SS05", "SS02", "GL02"}


def public_names() -> dict[str, bool]:
    """Each name, and whether it is a function's."""
    names = dict.fromkeys(MAIN_FUNCTIONS, True)
    for name in pixelpsf.__all__:
        public = getattr(pixelpsf, name)
        names[name] = not inspect.isclass(public)
        ours = [kind for kind in getattr(public, "__mro__", ()) if "pixelpsf" in kind.__module__]
        for member, value in (item for kind in ours for item in vars(kind).items()):
            is_method = inspect.isfunction(value) or isinstance(value, classmethod)
            if not member.startswith("_") and (is_method or isinstance(value, property)):
                names[f"{name}.{member}"] = is_method
    return names


if __name__ == "__main__":
    faults = [
        f"{name}: {code} {message}"
        for name, is_function in public_names().items()
        for code, message in validate(f"pixelpsf.{name}")["errors"]
        if code not in IGNORED and (is_function or code not in IGNORED_BUT_FOR_FUNCTIONS)
    ]
    sys.exit("\n".join(faults) or None)
