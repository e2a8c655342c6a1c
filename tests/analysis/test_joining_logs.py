"""The logs of several jobs give what one log gives, and no row is lost on a guess."""

import numpy as np
import pandas
import pytest

from openmm_geomint.analysis import read_log
from openmm_geomint.observables import columns

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def job(label, steps, first_time=None):
    """The temperature tells which job wrote a row."""
    steps = np.array(steps)
    times = 0.002 * steps if first_time is None else first_time + 0.002 * (steps - steps[0])
    return pandas.DataFrame({"Step": steps, "Time (ps)": times, "Temperature (K)": label})


@pytest.fixture(params=["one file", "a file each"])
def joined(request, tmp_path):
    def read(*jobs):
        texts = [table.to_csv(index=False) for table in jobs]
        if request.param == "one file":
            texts = ["".join(texts)]
        files = [tmp_path / f"{number}.csv" for number in range(len(texts))]
        for file, text in zip(files, texts, strict=True):
            file.write_text(text)
        return read_log(files)

    return read


def test_a_restart_replaces_only_the_rows_that_it_wrote_again(joined):
    jobs = job(1, range(1, 13)), job(2, range(9, 16)), job(3, range(11, 14))
    with pytest.warns(UserWarning, match="the 7 that were replaced"):
        log = joined(*jobs)
    assert list(log["Step"]) == list(range(1, 16))
    assert list(log["Temperature (K)"]) == [1] * 8 + [2] * 2 + [3] * 3 + [2] * 2


def test_a_restart_may_change_the_interval(joined):
    with pytest.warns(UserWarning, match="the 4 that were replaced"):
        log = joined(job(1, range(10, 90, 10)), job(2, range(50, 150, 25)))
    assert list(log["Step"]) == [10, 20, 30, 40, 50, 75, 100, 125]


@pytest.mark.parametrize(
    "second",
    [
        job(2, range(10, 110, 10)),
        job(2, range(10, 110, 10), first_time=0.22),
        job(2, range(110, 210, 10), first_time=0.02),
        job(2, range(50, 150, 10), first_time=0.22),
    ],
    ids=["both", "steps", "time", "steps, with a late start"],
)
def test_a_job_that_resets_a_clock_follows_the_one_before(joined, second):
    with pytest.warns(UserWarning, match="starts again"):
        log = joined(job(1, range(10, 110, 10)), second)
    expected = job([1] * 10 + [2] * 10, range(10, 210, 10))
    pandas.testing.assert_frame_equal(log, expected, check_dtype=False)


def test_a_reset_clock_with_a_longer_interval_is_no_restart(joined):
    with pytest.warns(UserWarning, match="starts again"):
        log = joined(job(1, range(10, 110, 10)), job(2, range(30, 150, 30)))
    assert list(log["Step"][9:]) == [100, 130, 160, 190, 220]


def test_a_job_that_wrote_the_same_rows_again_counts_once(joined):
    with pytest.warns(UserWarning, match="the 6 that were replaced"):
        assert len(joined(job(1, range(1, 7)), job(1, range(1, 11)))) == 10


def test_jobs_in_the_order_of_their_names_lose_nothing(joined):
    log = joined(*(job(k, range(6 * k, 6 * k + 6)) for k in sorted(range(1, 24), key=str)))
    assert list(log["Step"]) == list(range(6, 144))
    assert list(log["Temperature (K)"]) == list(log["Step"] // 6)


def test_the_tilts_go_on_in_the_first_jobs_basis(joined):
    whole = job(1, range(1, 13))
    shear = 0.1 * whole["Step"]
    whole[list(columns.CELL)] = np.array([[2.0, 0, 3, 0.3, 1.4, 4]] * 12)
    whole[columns.TILT["xy"]] = shear + 0.5
    second = whole[6:].copy()
    # b - a and c - b, in place of b and c.
    second[columns.TILT["xz"]] -= second[columns.TILT["xy"]]
    second[columns.TILT["yz"]] -= 3
    second[columns.TILT["xy"]] -= 2
    pandas.testing.assert_frame_equal(joined(whole[:6], second), whole, check_dtype=False)


def test_a_later_job_may_have_another_column(tmp_path):
    job(1, [1, 2]).to_csv(tmp_path / "a.csv", index=False)
    job(2, [3, 4]).assign(New=[5, 90]).to_csv(tmp_path / "b.csv", index=False)
    log = read_log([tmp_path / "a.csv", tmp_path / "b.csv"])
    assert list(log["Step"]) == [1, 2, 3, 4]
    assert list(log["New"].fillna(0)) == [0, 0, 5, 90]
