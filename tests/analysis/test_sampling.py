from pixelpsf.analysis.sampling import for_each_star


def test_a_star_that_fails_without_a_message_does_not_stop_the_others():
    def posterior(row):
        if row == 0:
            raise FloatingPointError
        return {"flux": 1.0}

    assert for_each_star([0, 1], posterior) == ({1: {"flux": 1.0}}, {0: "FloatingPointError"})
