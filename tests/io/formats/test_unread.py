"""Formats that are not read are named, with a way to export one that is."""

import struct

import pytest
from matrix_writers import read

from qneig import read_matrix


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (struct.pack("<8i", 4, 3, 4, 12, 1, 2, 26, 12), "Nastran OP2.*DMIG.*OUTPUT4"),
        (struct.pack(">iqii", 8, 2, 8, 16) + b"KAA".ljust(16), "Nastran OP2"),
        (struct.pack("<103i", 100, -(2**31), 4, *[0] * 99, 100), r"Ansys.*\.full.*HBMAT"),
        (
            "** a part\n*USER ELEMENT, NODES=2, LINEAR\n1\n*MATRIX,TYPE=STIFFNESS\n2.,\n-1., 2.\n",
            r"Abaqus substructure.*\*MATRIX GENERATE",
        ),
    ],
)
def test_by_content(data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


@pytest.mark.parametrize(("name", "message"), [("job_Z1.sim", "Abaqus"), ("file.FULL", "Ansys"), ("a.bin", "binary")])
def test_an_unknown_binary_file_by_its_name(tmp_path, name, message):
    (tmp_path / name).write_bytes(b"\1\2\0\0" * 40)
    with pytest.raises(ValueError, match=message):
        read_matrix(tmp_path / name)
