import gzip

import pytest

from gmsfem_dolfinx.errors import InputError
from gmsfem_dolfinx.readers import limits, read_text

TEXT = '# Süd, 20 °C\nname = "é"\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"],
)
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    data = TEXT.replace("\n", ending).encode(encoding)
    (tmp_path / "a").write_bytes(data)
    (tmp_path / "b").write_bytes(gzip.compress(data))
    assert read_text(tmp_path / "a") == read_text(str(tmp_path / "b")) == TEXT


def test_cyrillic_code_page(tmp_path):
    text = "# Проницаемость пласта по данным скважины\n1 2\n"
    (tmp_path / "a").write_bytes(text.encode("cp1251"))
    assert read_text(tmp_path / "a") == text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"abc\0defghi", "binary data"),
        ("abc".encode("utf-16")[:-1], "UTF-16"),
        (gzip.compress(b"1 2 3\n" * 50)[:-9], "cut short"),
    ],
)
def test_not_text(tmp_path, data, cause):
    (tmp_path / "a.txt").write_bytes(data)
    with pytest.raises(InputError, match=f"a.txt: .*{cause}"):
        read_text(tmp_path / "a.txt")


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="nothing.txt: there is no such file"):
        read_text(tmp_path / "nothing.txt")
    with pytest.raises(InputError, match="directory"):
        read_text(tmp_path)


def test_gzip_expansion_is_limited(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0" * 2**20) * 200)
    with pytest.raises(InputError, match="more than 128 MiB"):
        read_text(tmp_path / "a.gz")


def test_memory(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="not enough memory"), limits.reading(tmp_path):
        raise MemoryError
    monkeypatch.setattr(limits, "memory_bytes", lambda: 2 * 10**9)
    limits.check_count(10**8)
    with pytest.raises(InputError, match="need 4.0 GB"):
        limits.check_count(5 * 10**8)
