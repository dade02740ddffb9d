"""Real bright stars that no method was given, predicted by ours and by each peer.

A peer's settings are chosen on one set of withheld stars, and it is scored on another.
"""

from benchmarks.common import options, show
from benchmarks.peer_options import PEERS
from benchmarks.peers import best_score
from benchmarks.trials import IMAGES, Trial

FEW_STARS = dict.fromkeys(IMAGES, 20) | {"iebc16udq_edited_flt.fits": 15}
# A search from the usual setting can miss a far better one, so a second starts from here.
SECOND_START = {"EPSFBuilder": {"oversampling": 3, "stars": 5, "fit_shape": 11}}
# With many stars these peers start from their best setting for few, and search only these options.
WITH_MANY_STARS = {
    "library": (),
    "residual GP": ("reach",),
    "Piff": ("order",),
    "PSFEx": ("degree",),
    "EPSFBuilder": ("oversampling", "stars"),
    "psfr": ("stars",),
}


def search(peer, trial, tuning, starts, **how):
    """A peer's score with the setting that is best on `tuning`, and that setting."""
    if peer == "library" and not trial.library:
        return "", None
    try:
        found = [best_score(peer, tuning, start, **how) for start in starts]
    except ImportError as error:
        print(f"  {peer} is not installed: {error}", flush=True)
        return "", None
    _, setting = min(found, key=lambda result: result[0])
    score, _ = best_score(peer, trial, setting, passes=0)
    print(f"  {trial.name}, {len(trial.given)} stars: {peer} {score:.3f} {setting}", flush=True)
    return score, setting


def row(trial, scores, ours):
    label = trial.name.split(".")[0]
    cells = {"image": label, "stars": len(trial.given)} | dict.fromkeys(PEERS, "") | scores
    if ours:
        field = trial.field()
        cells |= {
            "pixelpsf": trial.score(trial.mean_of(field)),
            "residual / spread": trial.pull(field),
        }
        print(f"  {cells}", flush=True)
    return cells


def rows_of(name, arguments):
    few, many = (
        [Trial(name, count, split) for split in (0, 1)]
        for count in (FEW_STARS[name], arguments.most_stars)
    )
    scores, settings = {}, {}
    for peer in arguments.peers:
        starts = [{}, SECOND_START.get(peer, {})]
        scores[peer], settings[peer] = search(peer, *few, starts, passes=arguments.passes)
    yield row(few[0], scores, arguments.ours)
    if len(many[0].given) > len(few[0].given):
        scores = {}
        for peer in filter(arguments.peers.__contains__, WITH_MANY_STARS):
            start, only = settings[peer], WITH_MANY_STARS[peer]
            if start and start.get("model", "pixel grid") != "pixel grid":
                # Piff's profiles are slow to fit, and have no polynomial order to choose.
                scores[peer] = best_score(peer, many[0], start, passes=0)[0]
            else:
                scores[peer] = search(peer, *many, [start], only=only, passes=arguments.passes)[0]
        yield row(many[0], scores, arguments.ours)


if __name__ == "__main__":
    arguments, _ = options(
        __doc__, images=list(IMAGES), peers=list(PEERS), ours=1, most_stars=60, passes=1
    )
    rows = [row for name in arguments.images for row in rows_of(name, arguments)]
    show(f"Reduced chi2 on unseen stars, with at most {arguments.most_stars} given", rows)
