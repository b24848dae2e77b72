import csv

from flows.cli.output import print_rows


def test_piped_text_is_not_left_for_a_spreadsheet_to_run(capsys):
    print_rows(["=id", "value"], [["=1+1", -1.5], [" @SUM(A1)", "-2.50"], ["-1+A1", "mp-1"]])
    assert list(csv.reader(capsys.readouterr().out.splitlines())) == [
        ["'=id", "value"],
        ["'=1+1", "-1.5"],
        ["' @SUM(A1)", "-2.50"],
        ["'-1+A1", "mp-1"],
    ]
