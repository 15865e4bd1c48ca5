"""Each form of a matrix or vector file gives its right value, or its message on every rank."""
import gzip
import io
import itertools
import os
import random
import re
import struct
import tarfile
from pathlib import Path

from harness import COMPLEX, PETSC_CONF, Case, data, matrix, mpiexec, poisson_entries, program, read_entries

CLEAN = "%%MatrixMarket matrix coordinate real symmetric\n3 3 5\n1 1 4.5\n2 1 -1.25\n2 2 300\n3 2 0.002\n3 3 6\n"
A = {(0, 0): 4.5, (1, 0): -1.25, (0, 1): -1.25, (1, 1): 300, (2, 1): 0.002, (1, 2): 0.002, (2, 2): 6}
B = {(0, 0): 1.5, (1, 0): 0, (2, 0): -3}
HERMITIAN = {(0, 0): 2, (1, 0): 1 + 3j, (0, 1): 1 - 3j, (1, 1): 9}
MAT_CLASSID, VEC_CLASSID = 1211216, 1211214


def market(kind, *lines):
    return "\n".join([f"%%MatrixMarket matrix {kind}", *lines, ""])


def coordinate(size, entries, kind="real general"):
    return market(f"coordinate {kind}", f"{size} {size} {len(entries)}",
                  *(f"{i + 1} {j + 1} {value!r}" for (i, j), value in entries))


def pack(integers, values, index="i"):
    parts = [part for value in values for part in ((value.real, value.imag) if type(value) is complex else [value])]
    return struct.pack(f">{len(integers)}{index}{len(parts)}d", *integers, *parts)


def binary(size, entries, index="i"):
    positions = sorted(entries)
    lengths = [sum(i == row for i, _ in positions) for row in range(size)]
    return pack([MAT_CLASSID, size, size, len(entries), *lengths, *(j for _, j in positions)],
                [entries[position] for position in positions], index)


def tar(members, style=tarfile.GNU_FORMAT):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w", format=style) as archive:
        for name, text in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    return packed.getvalue()


def gz(content):
    return gzip.compress(content.encode() if isinstance(content, str) else content, mtime=0)


VECTOR = market("array real general", "3 1", "1.5", "0", "-3")
BINARY_VECTOR = pack([VEC_CLASSID, 3], [1.5, 0, -3])
COLLECTION = {"m/m_b.mtx": VECTOR, "m/._m.mtx": "junk", "m/m_coord.mtx": VECTOR, "m/m.mtx": CLEAN, "m/m_x.txt": "x"}


class ReaderCase(Case):
    def serve(self, requests, ranks=2, options=(), env=None):
        """For each (request, content or Path): the entries by position, or the message that every rank gave."""
        lines = []
        for number, (request, content) in enumerate(requests):
            if not isinstance(content, Path):
                (self.dir / f"f{number}").write_bytes(content.encode() if isinstance(content, str) else content)
            lines.append(f"{request} {content if isinstance(content, Path) else f'f{number}'}\n")
        (self.dir / "requests").write_text("".join(lines))
        job = self.succeeds(*mpiexec(ranks), program("reader_dump"), "-malloc_debug", "-malloc_dump", *options, env=env)
        self.assertNotIn("bytes", job.out + job.err, "memory was not freed")
        dumps = [(self.dir / f"dump.{rank}").read_bytes().decode("latin-1").split("\n")[:-1] for rank in range(ranks)]
        self.peaks = [int(dump.pop()) for dump in dumps]
        self.assertEqual([len(dump) for dump in dumps], [len(requests)] * ranks)
        return [self.merge(answers) for answers in zip(*dumps)]

    def merge(self, answers):
        if any(answer.startswith("refused") for answer in answers):
            self.assertEqual(len(set(answers)), 1, answers)
            return answers[0][len("refused "):]
        words = iter(word for answer in answers for word in answer.split()[1:])
        return {(int(i), int(j)): complex(float(x), float(y)) for i, j, x, y in zip(words, words, words, words)}

    def check(self, request, cases, **settings):
        """cases maps a name to a content and either its entries or a pattern for its message."""
        answers = self.serve([(request, content) for content, _ in cases.values()], **settings)
        for (name, (_, expected)), answer in zip(cases.items(), answers):
            with self.subTest(name):
                if isinstance(expected, str):
                    self.assertRegex(str(answer), expected)
                else:
                    self.assertEqual(answer, expected)


class Forms(ReaderCase):
    def test_every_spelling_gives_the_clean_matrix(self):
        body = CLEAN.split("\n", 1)[1]
        forms = {
            "clean": CLEAN,
            "upper case": CLEAN.upper(),
            "lower case": CLEAN.lower(),
            "one percent sign": CLEAN[1:],
            "CRLF": CLEAN.replace("\n", "\r\n"),
            "CR": CLEAN.replace("\n", "\r"),
            "DOS end mark": CLEAN + "\x1a",
            "no final newline": CLEAN.rstrip(),
            "blank lines": "\n" + CLEAN.replace("\n", "\n \n\n"),
            "comments": CLEAN.replace("\n", "\n% Müller, 1 2 3\n"),
            "comments after data": CLEAN.replace("\n", " % why\n"),
            "long comment": CLEAN.replace("\n", "\n%" + "x" * 100000 + "\n", 1),
            "tabs and indentation": "  " + CLEAN.replace(" ", "\t ").replace("\n", " \t\n" + " " * 5000),
            **{"no-break spaces, " + code: CLEAN.replace(" ", "\xa0").encode(code) for code in ("utf-8", "utf-16")},
            "Fortran exponents": CLEAN.replace("300", "3.0D+02").replace("0.002", "2d-3").replace("4.5", ".45+001"),
            "signs and zeros": CLEAN.replace("3 3 6", "+3 003 +6."),
            "byte-order mark": CLEAN.encode("utf-8-sig"),
            **{code: ("\ufeff" + CLEAN.replace("\n", "\r\n%\u0a0d\u010a\r\n")).encode(code)
               for code in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")},
            **{code + " without a mark": CLEAN.encode(code) for code in ("utf-16-le", "utf-16-be")},
            "upper triangle": CLEAN.replace("2 1 -", "1 2 -").replace("3 2 0", "2 3 0"),
            "mixed triangles": CLEAN.replace("2 1 -", "1 2 -"),
            "duplicates": CLEAN.replace("3 3 5", "3 3 7").replace("-1.25", "-1").replace("300", "100")
            + "2 1 -0.25\n2 2 200\n",
            "real Hermitian": market("coordinate real hermitian") + body,
            "general": coordinate(3, A.items()),
            "array": market("array real general", "3 3", *"4.5 -1.25 0 -1.25 300 .002 0 .002 6".split()),
            "symmetric array": market("array real symmetric", "3 3", *"4.5 -1.25 0 300 .002 6".split()),
            "gzip": gz(CLEAN),
            "gzip in two parts": gz(CLEAN[:60]) + gz(CLEAN[60:]),
            "gzip of UTF-16": gz(CLEAN.encode("utf-16")),
            "collection": gz(tar(COLLECTION)),
            "collection, pax": gz(tar({f"./{name}": text for name, text in COLLECTION.items()}, tarfile.PAX_FORMAT)),
            "tar of one matrix": tar({"README": "x", "a.mtx": CLEAN}),
            "tar.gz of one matrix": gz(tar({"a.mtx": CLEAN, "README": "x"})),
            "binary": binary(3, A),
            "binary, 64-bit": binary(3, A, "q"),
            "binary, gzip": gz(binary(3, A)),
            "binary, then a vector": binary(3, A) + BINARY_VECTOR,
            "binary, dense": pack([MAT_CLASSID, 3, 3, -1], [A.get(divmod(k, 3), 0) for k in range(9)]),
        }
        self.check("symmetric 0", {name: (content, A) for name, content in forms.items()},
                   env={"LC_ALL": "de_DE.UTF-8"})

    def test_fields_and_symmetries(self):
        self.check("matrix 0", {
            "integer": (market("coordinate integer general", "2 2 2", "1 2 7", "2 1 -8"), {(0, 1): 7, (1, 0): -8}),
            "pattern": (market("coordinate pattern symmetric", "2 2 1", "2 1"), {(0, 1): 1, (1, 0): 1}),
            "stored zero": (market("coordinate real general", "2 2 1", "2 1 0"), {(1, 0): 0}),
            "by columns": (market("array integer general", "2 2", *"1234"),
                           {(0, 0): 1, (1, 0): 2, (0, 1): 3, (1, 1): 4}),
            "skew": (market("coordinate real skew-symmetric", "2 2 1", "2 1 5"), {(1, 0): 5, (0, 1): -5}),
            "skew array": (market("array real skew-symmetric", "3 3", *"102"),
                           {(1, 0): 1, (0, 1): -1, (2, 1): 2, (1, 2): -2}),
            "fewer rows than ranks": (market("array real general", "1 1", "5e-324"), {(0, 0): 5e-324}),
        })

    def test_complex_files(self):
        def file(symmetry, *entries):
            return market(f"coordinate complex {symmetry}", f"2 2 {len(entries) + 1}", "2 2 9 0", *entries)

        cases = {
            "lower": (file("hermitian", "1 1 2 0", "2 1 1 3"), HERMITIAN),
            "upper": (file("Hermitian", "1 1 2 0", "1 2 1 -3"), HERMITIAN),
            "general": (file("general", "1 1 2 0", "1 2 1 -3", "2 1 1 3"), HERMITIAN),
            "array": (market("array complex hermitian", "2 2", "2 0", "1 3", "9 0"), HERMITIAN),
            "binary": (binary(2, {position: complex(value) for position, value in HERMITIAN.items()}), HERMITIAN),
            "symmetric": (file("symmetric", "2 1 1 3"), r"line 4: the matrix is not Hermitian: \(1, 2\) is 1\+3i"),
            "diagonal": (file("hermitian", "1 1 2 1"), r"line 4: the matrix is not Hermitian: \(1, 1\) is 2\+1i"),
        }
        refusal = r"^f\d: the file is complex, but this PETSc is real"
        self.check("symmetric 0", cases if COMPLEX else {name: (case[0], refusal) for name, case in cases.items()})

    def test_vectors(self):
        self.check("vector 3", {
            "column": (VECTOR, B),
            "row": (VECTOR.replace("3 1", "1 3"), B),
            "vector object": (VECTOR.replace("matrix", "vector").replace("3 1", "3"), B),
            "coordinate": (market("coordinate real general", "3 1 3", "3 1 -1", "1 1 1.5", "3 1 -2"), B),
            "collection": (gz(tar(COLLECTION)), B),
            "binary": (BINARY_VECTOR, B),
            "binary, after a matrix": (binary(3, A) + BINARY_VECTOR, B),
            "too short": (market("array real general", "2 1", *"12"),
                          "line 2: .*wrong size: it is 2 by 1, .* has 3 rows"),
            "a matrix": (CLEAN, "line 2: .*wrong size: it is 3 by 3"),
            "NaN": (VECTOR.replace("-3", "nan"), "line 5: the value 'nan' is not finite"),
            "not in the archive": (tar({"m/m.mtx": CLEAN}), "no member NAME/NAME_b.mtx"),
        })

    def test_plain_vectors(self):
        column = "1.5\n0\n-3\n"
        forms = {
            "column": column, "row": "1.5 0 -3", "CSV": "1.5,0,-3\r\n", "semicolons": "1.5;0;-3;",
            "tabs": "1.5\t0\t-3\n",
            "savetxt": "# b\n1.500000000000000000e+00\n0.000000000000000000e+00\n-3.000000000000000000e+00\n",
            "savetxt, complex": " (1.5e+00+0.0e+00j)\n (0.0e+00+0.0e+00j)\n (-3.0e+00-0.0e+00j)\n",
            "save -ascii": "   1.5000000e+00   0.0000000e+00  -3.0000000e+00\r\n",
            "Octave": "# Created by Octave\n# name: b\n# type: matrix\n# rows: 3\n# columns: 1\n 1.5\n 0\n -3\n\n\n",
            "a title": "Load 2, in kN\n\ninflow\n" + column, "quotes": '"b"\n"1.5"\n"0"\n"-3"',
            "a list": "[1.5, 0, -3]",
            "empty cells around": ",,\n,1.5,\n,0,\n,-3,\n,,\n", "CR": column.replace("\n", "\r"),
            "comments": column.replace("\n", " % 7\n"), "Fortran": "0.15D+01\n0.\n-3.", "gzip": gz(column),
            **{code: column.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
        }
        self.check("vector 3", {
            **{name: (content, B) for name, content in forms.items()},
            "empty": ("", "the file is empty"),
            "words": ("one\ntwo\n", "line 2: .*it has 0 values after the line that starts with 'two'"),
            "an accountant's minus": ("1.5\n0\n(3)", r"line 3: the value '\(3\)' is not a finite number"),
            "short": ("1\n2\n", "line 2: .*wrong size: it has 2 values, but the matrix has 3 rows"),
            "long": (column * 2, "line 6: .*wrong size: it has 6 values"),
            "a table": ("1 2\n3\n", "line 2: there are several rows and columns at '3'"),
            "decimal commas in a column": ("1\n2,5\n", "line 2: .*decimal points, not commas"),
            **{f"decimal commas in {row}": (row, "line 1: the row mixes separators") for row in ("1,5;2", "1\t2,5")},
            "an empty cell": ("1,,2,3", "line 1: the cell before '2' is empty"),
            "NaN": ("\n# b\n\nnan\n1\n2", "line 4: the value 'nan' is not finite"),
            "not a number": ("1\n\nx\n2", "line 3: the value 'x' is not a number"),
            "complex": ("1+2i,0,3", {(0, 0): 1 + 2j, (1, 0): 0, (2, 0): 3} if COMPLEX else "'1\\+2i' is complex"),
        })
        self.check("vector 9000", {"long row": (",".join(map(str, range(9000))), {(i, 0): i for i in range(9000)})})

    def test_a_bad_cell_is_named_with_its_line(self):
        cases = {}
        for cell, place, title in itertools.product(("NA", "#N/A", "#DIV/0!", "-", "", '""'), range(3), ([], ["b"])):
            cells = ["1.5", "0", "-3"]
            cells[place] = cell
            cause = f"'{re.escape(cell)}' is not a number" if cell.strip('"') else "cell .*is empty"
            for lines, line in ((cells, place + 1), ([",".join(cells)], 1)):
                content = "\r\n".join([*title, *lines, ""])
                cases[content] = (content, f"line {line + len(title)}: .*{cause}")
        self.check("vector 3", {
            **cases,
            "after the values": ("1\n2\n3\nTotal\n", "line 4: the value 'Total' is not a number"),
            "after blank lines": ("1\n\n#NV\n\n3\n", "line 3: the value '#NV' is not a number"),
            "too short anyway": ("b\n1\n", "line 2: .*wrong size: it has 1 values after the line .* 'b'"),
            "comments in capitals": ("#LOAD\n1.5\n0 #KN\n\n-3\n", B),
        })

    def test_samples_of_the_format(self):
        nist = {(i, j): value for i, j, value in read_entries(data("mm-format/nist_ex1.mtx"))}
        identity = {(i, i): 1 for i in range(3)}
        expected = {"nist_ex1": nist, "nist_ex1_freeformat": nist, "nist_ex1_more_freeformat": nist,
                    "windows_lineendings_nist_ex1_more_freeformat": nist, "eye3_array": identity,
                    "eye3_pattern": identity, "matrix_coordinate_integer_general": identity,
                    "permissive_lines_indented": {(0, 0): 1}, "matrix_array_integer_general": "not square",
                    "array_symmetric": {divmod(k, 3): x for k, x in enumerate((1, 22, 33, 22, 2, 44, 33, 44, 3))},
                    "matrix_coordinate_real_skew-symmetric": "line 6: .* cannot have 30 on its diagonal"}
        self.check("matrix 0", {name: (data(f"mm-format/{name}.mtx"), value) for name, value in expected.items()})

    def test_matrices_of_the_collection(self):
        names = ["bcsstk18", "orsirr_1"] + ["mhd1280b"] * COMPLEX
        for name, answer in zip(names, self.serve([("matrix 0", matrix(name)) for name in names])):
            self.assertTrue(answer == {(i, j): value for i, j, value in read_entries(matrix(name))}, name)

    def test_generated_problems_do_not_depend_on_the_ranks(self):
        requests = [("poisson 4", ""), ("poisson 1", ""), ("random 1000", "")]
        cube, point, vector = answers = self.serve(requests, ranks=1)
        self.assertEqual(self.serve(requests, ranks=3), answers)
        self.assertEqual(cube, {(i, j): value for i, j, value in poisson_entries(4)})
        self.assertEqual(point, {(0, 0): 6})
        self.assertEqual(len({value for value in vector.values() if 0 < value.real < 1 and not value.imag}), 1000)

    def test_no_rank_holds_the_whole_matrix(self):
        band = [((i, j), 1) for i in range(6000) for j in range(max(0, i - 29), i + 1)]
        (self.dir / "band").write_text(coordinate(6000, band, "real symmetric"))
        peaks = []
        for ranks in (1, 3):
            self.assertEqual(len(self.serve([("symmetric 0", self.dir / "band")], ranks)[0]), 2 * len(band) - 6000)
            peaks.append(max(self.peaks))
        self.assertLess(peaks[1], 0.5 * peaks[0])


class Refusals(ReaderCase):
    def test_text(self):
        huge = "line 2: .*too large"
        self.check("symmetric 0", {
            "missing": (Path("absent.mtx"), "^absent.mtx: cannot open: No such file"),
            "directory": (Path("."), "cannot open: Is a directory"),
            "empty": ("", r"^f\d+: the file is empty"),
            "no banner": ("3 3 1\n1 1 1\n", "line 1: expected the banner %%MatrixMarket .* found '3'"),
            "bad banner": (CLEAN.replace("real", "quaternion"), "line 1: the banner says 'quaternion'"),
            "short banner": (CLEAN.replace(" symmetric", ""), "line 1: the banner ends"),
            "pattern array": (market("array pattern general", "1 1"), "line 1: an array cannot be a pattern"),
            "no sizes": (market("coordinate real general"), "truncated: it ends before the line of sizes"),
            "two sizes": (CLEAN.replace("3 3 5", "3 3"), "line 2: expected the sizes 'ROWS COLUMNS ENTRIES'"),
            "negative size": (CLEAN.replace("3 3 5", "3 3 -5"), "line 2: the number of entries -5 is negative"),
            "no rows": (market("coordinate real general", "0 0 0"), "line 2: the matrix has no rows"),
            "not square": (market("coordinate real general", "3 2 0"), "line 2: .*not square: it is 3 by 2"),
            "symmetric, not square": (CLEAN.replace("3 3 5", "3 4 5"), "line 2: .* 3 by 4 is not square"),
            "absurd size": (CLEAN.replace("3 3 5", "2000000000 2000000000 5"), huge),
            "absurd count": (CLEAN.replace("3 3 5", "2000000000 2000000000 2000000000"), huge),
            "absurd count, gzip": (gz(CLEAN.replace("3 3 5", "3 3 900000000000")), huge),
            "absurd array": (market("array real general", "9999999999 9999999999"), huge),
            "beyond 64 bits": (CLEAN.replace("3 3 5", "3 3 " + "9" * 30), huge),
            "truncated": (CLEAN[:-6], "line 6: the file is truncated: it ends after 4 of 5 entries"),
            "truncated in a line": (CLEAN[:-3], "line 7: the file is truncated: .* found '3 3'"),
            "extra entry": (CLEAN + "3 1 1\n", "line 8: there are more entries than the 5 that line 2 declares"),
            "extra word": (CLEAN.replace("300", "300 0"), "line 5: expected ROW COLUMN VALUE, but found '2 2 300 0'"),
            "index 0": (CLEAN.replace("2 1 -", "2 0 -"), "line 4: the column index 0 is out of the range 1 to 3"),
            "index 4": (CLEAN.replace("3 2 0", "4 2 0"), "line 6: the row index 4 is out of the range 1 to 3"),
            "index 2^32 + 1": (CLEAN.replace("1 1 4", "4294967297 1 4"), "line 3: the row index 4294967297 is out"),
            "index 1.5": (CLEAN.replace("1 1 4", "1.5 1 4"), "line 3: the row index '1.5' is not a whole number"),
            **{word: (CLEAN.replace("300", word), f"line 5: the value '{word}' is not finite")
               for word in ("NaN", "-inf", "1e999", "1D999")},
            **{word: (CLEAN.replace("300", word), f"line 5: the value '{word}' is not a number")
               for word in ("abc", "3e", "1-2", "1.2.3", "D5")},
            "NUL": (CLEAN.replace("300", "3\0" "0"), r"line 5: the value '3\?0' is not a number"),
            "decimal comma": (CLEAN.replace("4.5", "4,5"), "line 3: the value '4,5' has a comma"),
            "line number, CRLF": (CLEAN.replace("300", "x").replace("\n", "\r\n\r\n"), "line 9: the value 'x'"),
            "endless line": (CLEAN.replace("300", "3" * 100000), "line 5: the line is too long"),
            "overflowing sum": (coordinate(1, [((0, 0), 1e308)] * 2), "line 3: the sum .* is not finite"),
            "both triangles": (coordinate(3, A.items(), "real symmetric"), r"line 5: both \(1, 2\) .* on line 4"),
            "not symmetric": (coordinate(3, {**A, (2, 1): 0.003}.items()),
                              r"line 8: the matrix is not symmetric: \(2, 3\) is 0.002, but \(3, 2\) is 0.003"),
            "one triangle, general": (CLEAN.replace("symmetric", "general"),
                                      r"line 4: .*not symmetric: \(1, 2\) is absent, but \(2, 1\) is -1.25"),
            "hidden by a penalty": (coordinate(2, [((0, 0), 1e30), ((0, 1), 1), ((1, 0), 2), ((1, 1), 5)]),
                                    "not symmetric"),
            "rounding is no asymmetry": (coordinate(3, {**A, (2, 0): 1e-17}.items()), {**A, (2, 0): 1e-17}),
        })

    def test_containers_and_binary(self):
        packed, whole, archive = gz(CLEAN), binary(3, A), gz(tar(COLLECTION))
        self.check("symmetric 0", {
            "truncated gzip": (packed[:-20], r"^f\d+: the gzip data is truncated"),
            "gzip without its checksum": (packed[:-4], "the gzip data is truncated"),
            "wrong checksum": (packed[:-8] + bytes(4) + packed[-4:], "the gzip data is corrupt"),
            "truncated tar.gz": (archive[:-4], "the gzip data is truncated"),
            "truncated tar": (tar({"m/m.mtx": CLEAN})[:550], "the archive is truncated"),
            "two matrices": (tar({"a.mtx": CLEAN, "b.mtx": CLEAN}), "the archive has no member NAME/NAME.mtx"),
            "bad member": (tar({"m/m.mtx": CLEAN.replace("300", "x")}), r"^f\d+ \(m/m.mtx\), line 5: the value 'x'"),
            "control characters": (tar({"a\n\x1b.mtx": ""}), r"\(a\?\?.mtx\): the file is empty"),
            "bzip2": (b"BZh91AY", "packed with bzip2"),
            "zip": (b"PK\3\4", "packed with zip"),
            "truncated binary": (whole[:-5], "the PETSc binary file is truncated"),
            "absurd binary": (pack([MAT_CLASSID, *[2000000000] * 3], []), "the PETSc binary file is truncated"),
            "negative size": (pack([MAT_CLASSID, -3, 3, 7], []), "the size -3 by 3 with 7 entries is impossible"),
            "bad column": (binary(3, {**A, (2, 3): 1}), "the column index 3 is out of the range 0 to 2"),
            "bad row length": (whole[:19] + b"\1" + whole[20:], "the lengths of the rows do not add up to the 7"),
            "binary NaN": (binary(3, {**A, (1, 1): float("nan")}), r"nan of entry \(2, 2\) is not finite"),
            "binary, not symmetric": (binary(3, {**A, (2, 0): 1}), r"^f\d+: the matrix is not symmetric"),
            "a vector": (BINARY_VECTOR, "not square: it is 3 by 1"),
        })

    def test_other_formats_are_named_with_the_way_to_convert_them(self):
        boeing = f"{'A title':72}KEY\n{4:14}{1:14}{1:14}{2:14}\nrsa{3:25}{3:14}{5:14}{0:14}\n(4I2)\n"
        cases = {
            "Rutherford-Boeing": (boeing, "Rutherford-Boeing .*Matrix Market"),
            "Harwell-Boeing": (gz(boeing.upper().replace("\n", "\r\n")), "Harwell-Boeing"),
            "its archive": (gz(tar({"m/m.rb": boeing})), "in the archive is in the Rutherford-Boeing"),
            "MATLAB": (b"MATLAB 5.0 MAT-file, Platform: posix".ljust(124) + b"\0\1IM", "a MATLAB file; .*loadmat"),
            "MATLAB 7.3": (b"MATLAB 7.3 MAT-file", "a MATLAB 7.3 file; .*PetscBinaryWrite"),
            "npy": (b"\x93NUMPY\1\0v\0{'descr': '<f8'", "a NumPy .npy array; .*mmwrite"),
            "npz": (b"PK\3\4".ljust(30, b"\0") + b"indices.npy", "a NumPy or SciPy .npz archive; .*load_npz"),
            "xlsx": (b"PK\3\4".ljust(30, b"\0") + b"[Content_Types].xml", "a spreadsheet; save it as CSV"),
        }
        self.check("symmetric 0", {**cases, "a table": ("1 0\n0 1\n", "line 1: .*numpy.loadtxt")})
        self.check("vector 3", cases)

    def test_gzip_data_that_lacks_its_last_bytes(self):
        files = {"text": gz(CLEAN), "two parts": gz(CLEAN[:60]) + gz(CLEAN[60:]), "binary": gz(binary(3, A)),
                 "archive": gz(tar(COLLECTION)), "long archive": gz(tar({**COLLECTION, "m/rest": "x" * 200000}))}
        self.check("symmetric 0", {(name, missing): (packed[:-missing], "the gzip data is truncated")
                                   for name, packed in files.items() for missing in range(1, 14)})

    def test_a_size_beyond_the_index_type(self):
        if "#define PETSC_USE_64BIT_INDICES " in PETSC_CONF:
            self.skipTest("the indices have 64 bits")
        padded = gz(market("coordinate real general", "3000000000 3000000000 1500000000")) + bytes(3000000)
        self.check("matrix 0", {"3e9 rows": (padded, "line 2: .*too large for this PETSc's 32-bit indices")}, ranks=1)


class Properties(ReaderCase):
    """RPIPE_READER_CASES sets the number of cases, for a longer search."""

    def setUp(self):
        super().setUp()
        self.count = int(os.environ.get("RPIPE_READER_CASES", 300))
        self.random = random.Random(self.count)

    def random_file(self):
        pick, size = self.random.choice, self.random.randint(1, 9)
        symmetric, flip = pick([True, False]), pick([True, False])
        entries, expected = [], {}
        for _ in range(self.random.randrange(25)):
            position = [self.random.randrange(size) for _ in "ij"]
            i, j = sorted(position, reverse=flip) if symmetric else position
            entries.append(((i, j), self.random.uniform(-1, 1) * 10.0 ** self.random.randint(-200, 200)))
            for key in {(i, j), (j, i) if symmetric else (i, j)}:
                expected[key] = expected.get(key, 0) + entries[-1][1]
        text = coordinate(size, entries, "real symmetric" if symmetric else "real general")
        text = text.replace("e-", pick(["e-", "D-"])).replace(" ", pick([" ", "\t", "   "]))
        text = text.replace("\n", pick(["\n", "\r", "\r\n", "\n\n ", "\n% note\n"]))
        content = pick([text.encode(), text.encode("utf-16"), text.encode("utf-8-sig"), tar({"m/m.mtx": text}),
                        binary(size, expected, pick("iq"))])
        return content, expected

    def damage(self, content):
        words = [b"", b"\0", b"\xff" * 4, b"\n", b" ", b"-", b"%", b"0", b"9" * 10, b"e400", b",", b"\x7f"]
        at = self.random.randrange(min(len(content), self.random.choice([100, 1000])))
        if self.random.random() < 0.15:
            return content[:at + 1]
        word = self.random.choice(words + [bytes([self.random.randrange(256)])] * 6)
        return content[:at] + word + content[at + self.random.choice([0, 1, len(word)]):] or b" "

    def test_random_files_read_back_exactly(self):
        files = [self.random_file() for _ in range(self.count)]
        self.check("matrix 0", {number: (self.random.choice([bytes, gz])(content), expected)
                                for number, (content, expected) in enumerate(files)})

    def test_damaged_files_are_read_or_refused_by_name(self):
        requests = []
        for _ in range(3 * self.count):
            content = self.random.choice([self.random_file()[0]] * 4 + [VECTOR.encode(), binary(3, A) + BINARY_VECTOR,
                                                                        b"b\n1.5,0,-3\n"])
            for step in self.random.choices([self.damage, self.damage, self.damage, gz], k=self.random.randint(1, 2)):
                content = step(content)
            requests.append((self.random.choice(["matrix 0", "matrix 0", "symmetric 0", "vector 3"]), content))
        answers = self.serve(requests)
        for number, answer in enumerate(answers):
            if isinstance(answer, str):
                self.assertRegex(answer, rf"^f{number}\b.*: \w")
            else:
                self.assertTrue(all(abs(value) < float("inf") for value in answer.values()), requests[number])
        self.assertEqual({type(answer) for answer in answers}, {str, dict})
