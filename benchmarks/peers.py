"""The methods that we are measured against, each with the setting that suits the test best."""

import json
import warnings
from functools import partial
from hashlib import sha256

import numpy as np

from benchmarks.builders import build_epsf, build_piff, build_psfex
from benchmarks.common import OUTPUT
from benchmarks.peer_options import PEERS

SETTINGS = {
    "Piff": [
        partial(build_piff, scale=scale, order=order)
        for scale, order in ((1.0, 0), (0.8, 0), (0.65, 0), (0.5, 0), (0.8, 1), (0.65, 1))
    ],
    "PSFEx": [
        partial(build_psfex, sampling=sampling, degree=degree, basis=basis)
        for sampling, basis in ((0.25, 20), (0.6, 20), (0.75, 16))
        for degree in (0, 1)
    ],
    "EPSFBuilder": [
        partial(build_epsf, oversampling=oversampling, smoothing=smoothing)
        for oversampling, smoothing in (
            (1, None), (2, None), (2, "quartic"), (3, "quartic"), (4, "quartic"), (4, "quadratic")
        )
    ],
}  # fmt: skip


def attempt(peer, setting, build, score):
    """A model's score, and the model. The score is infinite if the peer fails with this setting."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = build()
            value = score(model)
    except (ValueError, RuntimeError) as error:  # Too few stars for this setting.
        print(f"  {peer} {setting}: {str(error).splitlines()[0]}")
        return np.inf, None
    return (value if np.isfinite(value) else np.inf), model


def best_of(peer, cutouts, prior, score):
    """The lowest score of a peer's settings, the setting, and its model.

    Each is tuned on the very test that it is judged by, which can only favour it.
    """
    results = []
    for build in SETTINGS[peer]:
        value, model = attempt(peer, build.keywords, partial(build, cutouts, prior), score)
        if np.isfinite(value):
            results.append((value, build.keywords, model))
    return min(results, key=lambda result: result[0], default=(np.inf, None, None))


def best_score(peer, trial, start=None, only=None, passes=1):
    """The lowest score that a search finds for one of PEERS on a Trial, and its setting.

    From the peer's usual setting, changed by `start`, each option (or `only` some) in turn moves
    along its ladder for as long as the trial's score falls. Scores are stored, and never
    computed twice. Raises ImportError if the peer is not installed.
    """
    build, options = PEERS[peer](trial)
    path = _folder(trial) / f"{peer.replace(' ', '_')}.json"
    scores = json.loads(path.read_text()) if path.exists() else {}

    def score(setting):
        key = ", ".join(f"{name}={value}" for name, value in setting.items())
        if key not in scores:
            scores[key], _ = attempt(peer, key, partial(build, **setting), trial.score)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(scores, indent=1))
        return scores[key]

    best = {name: usual for name, (usual, _) in options.items()} | (start or {})
    for name in list(only or options) * passes:
        ladder = options[name][1]
        rung = ladder.index(best[name])
        for direction in (ladder[rung + 1 :], ladder[:rung][::-1]):
            for value in direction:
                if score(best) < score(best | {name: value}):
                    break
                best = best | {name: value}
            if best[name] != ladder[rung]:
                break
    return score(best), best


def _folder(trial):
    """Named after the stars' pixels, so that other stars or another noise model start afresh."""
    stars = [*trial.given, *(star.cutout for star in trial.unseen)]
    planes = [(star.light, star.inverse_error) for star in stars]
    digest = sha256(np.array(planes).tobytes()).hexdigest()[:8]
    return OUTPUT / "unseen" / trial.name.split(".")[0] / f"peers_{len(trial.given)}_{digest}"
