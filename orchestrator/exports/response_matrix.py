"""The response matrix as CSV, with a row for each voltage and inverter."""

from collections.abc import Iterator

from orchestrator.exports.tables import csv_line
from orchestrator.probing.dispatch.response_matrix import ResponseMatrix

COLUMNS = ("bus", "phase", "inverter", "du_dp_pu_per_kw", "du_dq_pu_per_kvar")


def response_lines(matrix: ResponseMatrix) -> Iterator[str]:
    yield csv_line(COLUMNS)
    rows = zip(matrix.voltages, matrix.du_dp_pu_per_kw, matrix.du_dq_pu_per_kvar, strict=True)
    for voltage, by_p, by_q in rows:
        for inverter, *sensitivities in zip(
            matrix.inverters, by_p.tolist(), by_q.tolist(), strict=True
        ):
            yield csv_line([*voltage, inverter, *(float(f"{each:.5g}") for each in sensitivities)])
