import pytest

from jaxrel.cli.records import read_records


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_untidy_file_gives_the_clean_records(tmp_path, encoding):
    text = 'ID, Time ,FAILED,entry,count,site\r\n"a, 1",1.5e1,Yes,0,2,x\r\n\r\n,,,,,\r\nb,20,0.0,3,5,y\r\n'
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    records = read_records(tmp_path / "a.csv")
    assert (list(records.time), list(records.failed), list(records.entry)) == (
        [15, 20],
        [True, False],
        [0, 3],
    )
    assert (records.units, records.failures, records.unused_columns) == (7, 2, ("site",))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,failed\n", "no records"),
        ("time,censored\n1,0\n", "no column 'failed'"),
        ("times,failed\n1,0\n", "is it 'times'"),
        ("time,failed,Time\n1,0,2\n", "2 columns named 'time'"),
        ("time;failed\n1;0\n", "separated by commas"),
        ("time,failed\n1,1\n\nabc,1\n", "row 4, column time: .* 'abc'"),
        ("time,failed\n,1\n", "row 2, column time: .* empty cell"),
        ("time,failed\nnan,1\n", "row 2, column time"),
        ("time,failed\n1e999,1\n", "row 2, column time"),
        ("time,failed\n-1,0\n", "row 2, column time"),
        ("time,failed\n0,1\n", "row 2, column time: a failure"),
        ('time,failed\n"1,234",1\n', "row 2, column time"),
        ("time,failed\n1,001,1\n", "row 2 has 3 cells"),
        ('time,failed,id\n1,1,"a\n2,1,b\n', "row 2 is not valid CSV"),
        ("time,failed\n1,2\n", "row 2, column failed"),
        ("time,failed,count\n1,1,1.5\n", "row 2, column count"),
        ("time,failed,entry\n1,1,2\n", "row 2, column entry"),
        ("PK\0\0", "not UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=r"a\.csv: .*" + message):
        read_records(tmp_path / "a.csv")
