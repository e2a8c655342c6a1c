"""The report's host code on CUDA. Nothing is computed, so its verdicts mean nothing here."""

import pytest
from support import reports
from support.contexts import find_platform

from benchmarks import stand_in
from openmm_geomint.selftest import agreement, cases, machine, report, systems


def test_every_section_runs_to_its_end_on_a_gpu_in_exclusive_mode(
    exclusive_gpu, monkeypatch, capsys
):
    reports.shrink(monkeypatch)
    stand_in.hold_at(300, systems.water(reports.ONE).system)
    assert report.main(["--report", "--platform", "CUDA"], reports.TINY) == 1
    text = capsys.readouterr().out
    print(text)
    tables = reports.tables_in(text)
    assert "FAILED with" not in text and len(tables) == reports.SECTIONS
    assert "exclusive mode" in tables["The logged pressure tensor"][0][0]
    assert "DisablePmeStream" in text and "DeterministicForces" in text
    assert [row[1] for row in tables["The pressure in each precision"]] == ["mixed", "single"] * 2
    assert {row[1] for row in tables["A solvated protein"]} == {"device"}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_two_gpus_are_used_together_and_a_gpu_that_computes_nothing_fails(monkeypatch, capsys):
    reports.shrink(monkeypatch)
    for name in ("water", "flexible", "four_sites"):
        monkeypatch.setattr(cases, name, cases.argon)
    device = machine.Device(find_platform("CUDA"))
    assert not any(agreement.check([device], is_thorough=True))
    assert "| CUDA | mixed, two GPUs | argon | host |" in capsys.readouterr().out
