"""Real bright stars that no method was given, predicted by ours and by each peer at its best."""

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
    "Piff": ("order",),
    "PSFEx": ("degree",),
    "EPSFBuilder": ("oversampling", "stars"),
}


def search(peer, trial, starts, **how):
    """A peer's best score and setting, or an empty cell."""
    if peer == "library" and not trial.library:
        return "", None
    try:
        found = [best_score(peer, trial, start, **how) for start in starts]
    except ImportError as error:
        print(f"  {peer} is not installed: {error}", flush=True)
        return "", None
    score, setting = min(found, key=lambda result: result[0])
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
    few, many = Trial(name, FEW_STARS[name]), Trial(name, arguments.most_stars)
    scores, settings = {}, {}
    for peer in arguments.peers:
        starts = [{}, SECOND_START.get(peer, {})]
        scores[peer], settings[peer] = search(peer, few, starts, passes=arguments.passes)
    if "residual GP" in arguments.peers:
        scores["GP, tuned elsewhere"] = tuned_elsewhere(few, arguments.passes)
    yield row(few, scores, arguments.ours)
    if len(many.given) > len(few.given):
        scores = {
            peer: search(peer, many, [settings[peer]], only=only, passes=arguments.passes)[0]
            for peer, only in WITH_MANY_STARS.items()
            if peer in arguments.peers
        }
        yield row(many, scores, arguments.ours)


def tuned_elsewhere(trial, passes):
    """The residual GP's score, with the setting that is best for the other split's unseen stars."""
    other = Trial(trial.name, len(trial.given), split=1)
    setting = search("residual GP", other, [{}], passes=passes)[1]
    return best_score("residual GP", trial, setting, passes=0)[0]


if __name__ == "__main__":
    arguments, _ = options(
        __doc__, images=list(IMAGES), peers=list(PEERS), ours=1, most_stars=60, passes=1
    )
    rows = [row for name in arguments.images for row in rows_of(name, arguments)]
    show(f"Reduced chi2 on unseen stars, with at most {arguments.most_stars} given", rows)
