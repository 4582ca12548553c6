"""The shapes in which people keep snapshots."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn

MODEL = rn.parse("start stationary\n0 -> M @ 3\nM -> 0 @ 1\nobserve count ~ Exactly(M)")
COUNTS = [0, 2, 2, 5, 2, 0]
LOGLIK = stats.poisson.logpmf(COUNTS, 3).sum()


@pytest.fixture
def read(write):
    def read(text, **options):
        return rn.read_data(write(text, "cells.csv"), **{"snapshots": True, **options})

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("count\n0\n2\n2\n5\n2\n0\n", {}),
        ("MYC\n\ncount,\n0,\n2,\n2,\n5,\n2,\n0,\n", {}),
        ("cell,count\na,0\nb,2\nc,2\nd,5\ne,2\nf,0\ng,\n", {}),
        ("count,note\n0,dim\n2,\n2,edge\n5,x\n2,\n0,y\n", {}),
        ("count,cells\n0,2\n1,0\n2,3\n5,1\n", {"weights": "cells"}),
        ("MYC, by smFISH\n\nCount;Cells\n0;2\n\n2;3\n5;1\n", {"weights": "cells"}),
        ("time,count,cells\n1,0,2\n4,2,3\n1,5,1\n", {"weights": "cells"}),
        ("gene,c1,c2,c3\nA,0,2,2\nB,5,2,0\n", {"by": "gene"}),
        (",c1,c2,c3\nA,0,2,2\nB,5,2,0\n", {"by": "gene"}),
        ("c1\tc2\tc3\nA\t0\t2\t2\nB\t5\t2\t0\n", {"by": "rows"}),
        ("cell,A,B\n1,0,5\n2,2,2\n3,2,0\n", {"by": "columns"}),
        ("gene,count\nA,0\nB,2\nA,2\nB,5\nA,2\nB,0\n", {"by": "gene"}),
    ],
)
def test_every_shape_gives_the_same_likelihood(read, text, options):
    data = read(text, **options)
    assert rn.filter(MODEL, data).loglik == pytest.approx(LOGLIK)
    again = rn.read_data(data, snapshots=True, by=data.index.names[0] if "by" in options else None)
    assert rn.filter(MODEL, again).loglik == pytest.approx(LOGLIK)


def test_a_matrix_keeps_each_gene_with_its_own_cells(read):
    data = read("gene,c1,c2,c3\nA,0,2,2\nB,5,2,0\n", by="gene", values_from="count")
    assert data.loc["B", "count"].tolist() == [5, 2, 0]
    assert rn.filter(MODEL, data.loc["A"]).loglik == pytest.approx(
        stats.poisson.logpmf([0, 2, 2], 3).sum()
    )


def test_a_row_of_totals_is_doubted(read):
    with pytest.warns(rn.FilterWarning, match="'Total' seems to be the sum"):
        rn.filter(MODEL, read("gene,c1,c2\nA,0,2\nB,5,2\nTotal,5,4\n", by="gene"))


def test_snapshots_survive_pandas():
    frame = pd.DataFrame({"count": [*COUNTS, 99]})
    data = rn.read_data(frame, snapshots=True).query("count < 99").sample(frac=1, random_state=0)
    assert rn.filter(MODEL, pd.concat([data, data])).loglik == pytest.approx(2 * LOGLIK)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("count,cells\n0,2\n1,-1\n", {"weights": "cells"}, "cells.csv, line 3: '-1' .* whole"),
        ("count,cells\n0,0.4\n1,0.6\n", {"weights": "cells"}, "line 2: '0.4' .* not a share"),
        ("count,cells\n0,2\n1,\n2,4\n", {"weights": "cells"}, "line 3: '' in column 'cells'"),
        ("count,cells\n0,2\n1,3\n", {"weights": "cell"}, "Did you mean 'cells'"),
        ("count,cells\n0,2\n1,3\n", {}, "histogram.* weights='cells'"),
        ("mrna,count\n0,2\n1,3\n", {}, "histogram.* weights='count'"),
        ("0,2\n1,3\n2,4\n", {}, "has no header"),
        ("gene,length,c1,c2\nA,900,2,2\nB,700,2,0\n", {"by": "gene"}, "'length' does not seem"),
        ("count,cells\n0,2\n1,3\n", {"snapshots": False, "weights": "cells"}, "snapshots=True"),
    ],
)
def test_bad_tables_are_refused_with_their_place(read, text, options, words):
    with pytest.raises(rn.InputError, match=words):
        read(text, **options)


@pytest.mark.parametrize(
    "text",
    [
        "count,cells\n0,2\n1,3\n2,1\n",
        "mRNA per cell,Frequency\n0,2\n1,3\n2,1\n",
        "transcripts,n\n0,2\n1,3\n2,1\n",
        "cell,count\n1,4\n2,0\n3,4\n",
        "count\n4\n0\n4\n",
        "time,count\n0,4\n0,0\n5,4\n5,1\n",
        "gene,c1,c2\nA,0,2\nB,5,2\n",
    ],
)
def test_snapshots_are_never_taken_for_a_time_series(read, text):
    with pytest.raises(rn.InputError, match="snapshots=True"):
        read(text, snapshots=False)


def test_a_tally_by_pandas_is_no_time_series():
    tally = pd.Series(COUNTS, name="mrna").value_counts().sort_index().rename("count")
    with pytest.raises(rn.InputError, match="snapshots=True, weights='count'"):
        rn.filter(MODEL, tally)


@pytest.mark.parametrize("axis", ["day", "Passage"])
def test_a_growth_curve_of_cells_is_still_a_time_series(read, axis):
    assert read(f"{axis},cells\n0,2\n1,3\n", snapshots=False).index.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("count\n1\n2.5\n-1\n", None),
        ("count\n1\nmany\n", "line 3: 'many'"),
        ("T,count\n0,1\n0,2\n5,2\n", "time='T'"),
        ("time,count\n-1,1\n0,2\n", "before"),
    ],
)
def test_readings_and_times_are_checked(read, text, words):
    with pytest.raises(rn.InputError if words else rn.FilterError, match=words or "impossible"):
        rn.filter(MODEL, read(text))


def test_a_choice_of_one_time_does_not_move_it_to_the_start(read):
    with pytest.raises(rn.InputError, match="lost its times"):
        rn.filter(MODEL, read("time,count\n1,1\n5,2\n5,3\n").loc[5])


def test_an_open_last_bar_is_a_censored_cell(read):
    data = read("count,cells\n0,2\n2,3\n>=5,4\n", weights="cells")
    expected = [2, 3] @ stats.poisson.logpmf([0, 2], 3) + 4 * np.log(stats.poisson.sf(4, 3))
    assert rn.filter(MODEL, data).loglik == pytest.approx(expected)
    assert len(rn.check(MODEL, data).cells) == 9


@pytest.mark.parametrize(
    ("text", "by", "message"),
    [
        ("n,occurrences\n0,5\n1,15\n2,22\n3,22\n4,17\n7,1", None, "weights='occurrences'"),
        ("tp,n\n5,0\n5,1\n30,2\n30,2", None, "time='tp'"),
        ("5 min,10 min,30 min\n0,2,4\n1,3,3", "columns", "its groups are numbers"),
    ],
)
def test_weights_and_times_under_any_name_are_not_passed_over(tmp_path, text, by, message):
    (path := tmp_path / "cells.csv").write_text(text)
    model = rn.parse(
        "start stationary\n0 -> M @ k\nM -> 0 @ 1\nk = 3\nat 0: k = 6\nobserve n ~ Exactly(M)"
    )
    with pytest.raises(rn.InputError, match=message):
        rn.filter(model, rn.read_data(path, by=by, snapshots=True))


def test_columns_of_unequal_length_are_no_decimal_commas(tmp_path):
    (path := tmp_path / "cells.csv").write_text("A,B\n0,4\n1,3\n2,\n3,\n")
    data = rn.read_data(path, by="columns", snapshots=True).dropna()
    assert data.to_numpy().ravel().tolist() == [0, 1, 2, 3, 4, 3]


def test_histograms_side_by_side_and_events_at_rows_are_refused():
    text = "start stationary\n0 -> M @ 3\nM -> 0 @ 1\nobserve n ~ Exactly(M)\n"
    bars = pd.DataFrame({"bar": range(5), "WT": [5, 20, 30, 22, 9], "KO": [40, 22, 9, 2, 1]})
    with pytest.raises(rn.InputError, match="bars of histograms"):
        rn.filter(rn.parse(text), rn.read_data(bars, by="columns", snapshots=True))
    cells = rn.read_data(pd.DataFrame({"time": 1, "cut": [0, 1, 1], "n": 3}), snapshots=True)
    with pytest.raises(rn.InputError, match="line 5: 'at rows where' needs a series"):
        rn.filter(rn.parse(text + "at rows where cut: M = 0"), cells)
