/* Formats that are not read, each named with the way to convert it. */
#include <regex.h>
#include "tools/matrixio/reader.h"

static const char RUTHERFORD_BOEING[] = "in the Rutherford-Boeing (Harwell-Boeing) format; take the collection's Matrix Market download, "
                                        "or convert it with SuiteSparse's RBread and mwrite in MATLAB";
static const char MATLAB[]            = "a MATLAB file; convert it in Python: scipy.io.mmwrite('A.mtx', scipy.io.loadmat(FILE)['A']), "
                                        "or in MATLAB with PETSc's PetscBinaryWrite";

/* The first that fits counts. A zip file has the name of its first member at offset 30. */
static const struct {
  const char *start, *holds, *advice;
} FORMATS[] = {
  {"BZh", "", "packed with bzip2; unpack it, or use gzip"},
  {"\3757zXZ", "", "packed with xz; unpack it, or use gzip"},
  {"\x28\xB5\x2F\xFD", "", "packed with zstd; unpack it, or use gzip"},
  {"PK\3\4", ".npy",
   "a NumPy or SciPy .npz archive; convert it with scipy.io.mmwrite('A.mtx', scipy.sparse.load_npz(FILE)), or a vector with numpy.savetxt"},
  {"PK\3\4", ".xml", "a spreadsheet; save it as CSV"},
  {"PK\3\4", "opendocument", "a spreadsheet; save it as CSV"},
  {"\xD0\xCF\x11\xE0", "", "a spreadsheet; save it as CSV"},
  {"PK\3\4", "", "packed with zip; unpack it, or use gzip"},
  {"\x93NUMPY", "",
   "a NumPy .npy array; convert it with scipy.io.mmwrite('A.mtx', numpy.load(FILE)), or a vector with numpy.savetxt('b.txt', "
   "numpy.load(FILE))"},
  {"MATLAB 7.3", "", "a MATLAB 7.3 file; convert it in MATLAB with PETSc's PetscBinaryWrite, or a vector with writematrix"},
  {"MATLAB ", "MAT-file", MATLAB},
  {"# Created by Octave", "# type: sparse", "an Octave file; save it with -v7 and convert that with scipy.io.loadmat and scipy.io.mmwrite"},
  {"\x89HDF", "", "an HDF5 file; read the matrix with h5py and write it with scipy.io.mmwrite"},
};

/* A title, a line of counts, and a line with the type and the sizes. */
static bool IsRutherfordBoeing(const Source *source)
{
  char    head[SOURCE_PEEK_BYTES + 1] = "";
  regex_t pattern;

  memcpy(head, source->head, SOURCE_PEEK_BYTES);
  if (regcomp(&pattern, "^[^\r\n]*\r?\n( *[0-9]+){3,5} *\r?\n[rcpiq][suhzr][ae]( +[0-9]+){3}", REG_EXTENDED | REG_ICASE | REG_NOSUB))
    return false;
  const bool matches = !regexec(&pattern, head, 0, NULL, 0);

  regfree(&pattern);
  return matches;
}

const char *ForeignFormat(const Source *source)
{
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(FORMATS); i++)
    if (!memcmp(source->head, FORMATS[i].start, strlen(FORMATS[i].start)) &&
        memmem(source->head, sizeof source->head, FORMATS[i].holds, strlen(FORMATS[i].holds)))
      return FORMATS[i].advice;
  return IsRutherfordBoeing(source) ? RUTHERFORD_BOEING : NULL;
}

const char *ForeignMember(const char name[])
{
  const char *suffix = strrchr(name, '.');

  if (suffix && !strcasecmp(suffix, ".rb")) return RUTHERFORD_BOEING;
  return suffix && !strcasecmp(suffix, ".mat") ? MATLAB : NULL;
}
