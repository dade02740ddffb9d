from types import SimpleNamespace

from pixelpsf.analysis.diagnostics import summarise_stars


def test_a_star_that_fails_without_a_message_does_not_stop_the_others():
    def posterior(row):
        if row == 0:
            raise FloatingPointError
        return SimpleNamespace(summary=lambda: {"flux": 1.0})

    assert summarise_stars([0, 1], posterior) == ({1: {"flux": 1.0}}, {0: "FloatingPointError"})
