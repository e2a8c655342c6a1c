"""A log that was saved again, cut short or restarted is read right, or refused with the cause."""

import re
from pathlib import Path

import numpy as np
import pandas
import pytest
from openmm import unit

from openmm_geomint.analysis import read_log

STORED = Path(__file__).parents[1] / "reporters" / "logs" / "mtk-tensor.csv"
TEXT = STORED.read_text()
HEADER, *ROWS = TEXT.splitlines(keepends=True)
EXPECTED = pandas.read_csv(STORED)


def read(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(path, **options)


RESAVED = {
    "as written": TEXT,
    "byte-order mark and CRLF": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": TEXT.replace(",", "\t").encode("utf-16"),
    "semicolons and decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "quoted decimal commas": HEADER
    + re.sub(r"[^,\n]+", lambda m: f'"{m[0]}"'.replace(".", ","), "".join(ROWS)),
    "a title and empty rows": f"Run at 250 K, 60 bar\n\n{HEADER},,,\n{''.join(ROWS)},,,\n\n",
    "empty columns": TEXT.replace("\n", ",,\n"),
    "no quotes, lower case": TEXT.replace('"', "").replace("Potential Energy", "potential energy"),
    "names as R spells them": re.sub(r"[ ()/^]", ".", HEADER) + "".join(ROWS),
    "names in snake case": re.sub(r"[ (/^]+", "_", HEADER.lower()).replace(")", "") + "".join(ROWS),
    "names as words in capitals": HEADER.upper().replace("_", " ") + "".join(ROWS),
    "joined logs": HEADER + ROWS[0] + HEADER + ROWS[1] + ROWS[2],
    "joined logs with decimal commas": (HEADER + ROWS[0] + HEADER + ROWS[1] + ROWS[2])
    .replace(",", "\t")
    .replace(".", ","),
    "PowerShell's Export-Csv": (
        "#TYPE System.Management.Automation.PSCustomObject\n"
        + HEADER
        + re.sub(r"[^,\n]+", r'"\g<0>"', "".join(ROWS))
    ).replace("\n", "\r\n"),
    "PowerShell's redirection": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "a title in a code page": f"Température: 250 K; step 4 fs\n{TEXT}".encode("cp1252"),
    "a spaced separator": TEXT.replace(",", " | "),
    "spaces": TEXT.replace(",", "  "),
    "no last line end": TEXT[:-1],
    "zeros after a crash": TEXT + "\0" * 500,
}


@pytest.mark.parametrize("kind", RESAVED)
def test_a_resaved_log_reads_the_same(kind, tmp_path):
    pandas.testing.assert_frame_equal(read(tmp_path, RESAVED[kind]), EXPECTED, check_dtype=False)


@pytest.mark.parametrize("lost", [4, 200])
def test_a_last_line_that_was_cut_short_is_left_out(lost, tmp_path):
    with pytest.warns(UserWarning, match="was cut short"):
        assert list(read(tmp_path, TEXT[:-lost])["Step"]) == [20, 40]


def test_a_column_of_remarks_is_left_out_and_one_of_numbers_is_kept(tmp_path):
    text = "Step,Remarks,Time (ps),Mine\n1,,0.5,7\n2,restarted,1.0,8\n"
    with pytest.warns(UserWarning, match="'Remarks' .* is left out"):
        log = read(tmp_path, text)
    assert log.to_dict("list") == {"Step": [1, 2], "Time (ps)": [0.5, 1], "Mine": [7, 8]}


def test_steps_that_add_up_by_chance_are_no_row_of_totals(tmp_path):
    assert len(read(tmp_path, "Step,Time (ps),Temperature (K)\n1,1,0\n2,2,0\n3,3,0\n")) == 3


def test_state_data_reporters_log_and_discarding(tmp_path):
    text = '#"Progress (%)"\t"Step"\t"Time (ps)"\t"TIME REMAINING"\n'
    text += "".join(f"{i}.0%\t{10 * i}\t{0.1 * i}\t1:0{i}\n" for i in range(1, 9))
    log = read(tmp_path, text, discard=0.3)
    assert list(log.columns) == ["Step", "Time (ps)"]
    assert (log["Step"].dtype, log["Step"][0]) == (np.int64, 40)
    for same in ("30 steps", "300 fs", "0.3", 300 * unit.femtosecond):
        assert read(tmp_path, text, discard=same)["Step"][0] == 40
    with pytest.raises(ValueError, match=r"covers 0\.7 ps"):
        read(tmp_path, text, discard=5)
    with pytest.raises(ValueError, match="'5000 steps'"):
        read(tmp_path, text, discard="3 rows")
    with pytest.raises(ValueError, match="Give discard as steps"):
        read(tmp_path, "Step,Temperature (K)\n1,5\n2,6\n", discard=1)


DAMAGED = {
    "Line 3 .* has no value for 'Enthalpy": HEADER + ROWS[0] + ROWS[1][:40] + "\n" + ROWS[2],
    "Line 3 .* has more values": HEADER + ROWS[0] + ROWS[1][:40] + ROWS[1] + ROWS[2],
    "Line 2 .* has '#NUM!' for 'Time": TEXT.replace("20,0.08", "20,#NUM!"),
    "Line 3 .* has 'nan' for 'Time": TEXT.replace("40,0.16", "40,nan"),
    "Line 2 .* has 'x' for 'Energy of eta1": TEXT.replace("7.04970398638", "x"),
    "Line 2 .* has no value for 'Time.* or that column": TEXT.replace("20,0.08", "20,"),
    "'1,000' for 'Step'": 'Step,Time (ps)\n"1,000",2.5\n',
    "'2,500' for 'Time": "Step;Time (ps)\n1000;2,500\n",
    "not in the order of the run": HEADER + "".join(ROWS[::-1]),
    "Row 4 of the 4 .* the sums": TEXT + EXPECTED.agg(["sum"]).to_csv(header=False, index=False),
    "Row 4 of the 5 .* the means": TEXT
    + EXPECTED.agg(["mean", "std"]).to_csv(header=False, index=False),
    "Row 3 of the 3 .* the sums": "Progress (%),Step,Temperature (K)\n5%,1,7\n9%,2,8\nTotal,3,15\n",
    "two columns called": TEXT.replace("Box Y", "Box X"),
    "no header": "".join(ROWS),
    "Line 5 .* other columns": TEXT + HEADER.replace('"Time (ps)",', ""),
    "Line 3 .* for 'Time": TEXT.replace("40,0.16", "40,0.1\0\0"),
    "no whole row": HEADER,
    "a workbook": b"PK\x03\x04",
}


@pytest.mark.parametrize("message", DAMAGED)
def test_damage_is_refused_with_its_cause(message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, DAMAGED[message])
