/*
  From the entries that a rank was dealt to its rows. The owner of (i, j) also has the mirror of what the file gives at
  (j, i), so it fills in a missing triangle and checks symmetry with no further messages.
*/
#include "tools/matrixio/matrixioimpl.h"

/* Relative to the largest entry of the row. It passes the rounding errors of an assembly. */
static const PetscReal SYMMETRY_TOLERANCE = 5000 * PETSC_MACHINE_EPSILON;

/* The sum of the duplicates on one side of the diagonal, and the line of the first. */
typedef struct {
  PetscScalar value;
  int64_t     line;
  bool        given;
} Sum;

typedef struct {
  PetscInt row, column;
  Sum      here, across; /* at (row, column) and at (column, row) */
} Position;

static int CompareEntries(const void *first, const void *second)
{
  const Entry *a = first, *b = second;

  if (a->column != b->column) return a->column < b->column ? -1 : 1;
  return (a->line > b->line) - (a->line < b->line); /* duplicates are summed in the file's order */
}

/* A counting sort by row, after which row i ends at ends[i]. Most files leave the rows sorted by column. */
static PetscErrorCode SortEntries(Input *input, PetscLayout layout, size_t ends[])
{
  Entry *sorted;
  size_t start = 0;

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(input->count + 1, &sorted));
  for (size_t k = 0; k < input->count; k++) ends[input->entries[k].row - layout->rstart + 1]++;
  for (PetscInt i = 0; i < layout->n; i++) ends[i + 1] += ends[i];
  for (size_t k = 0; k < input->count; k++) sorted[ends[input->entries[k].row - layout->rstart]++] = input->entries[k];
  for (PetscInt i = 0; i < layout->n; start = ends[i++]) {
    size_t k = start + 1;

    while (k < ends[i] && sorted[k - 1].column <= sorted[k].column) k++;
    if (k < ends[i]) qsort(sorted + start, ends[i] - start, sizeof(Entry), CompareEntries);
  }
  PetscCall(PetscFree(input->entries));
  input->entries = sorted;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Sums the entries at the first position of a row's rest, and moves past them. */
static Position TakePosition(const Entry **next, const Entry *end)
{
  Position position = {.row = (*next)->row, .column = (*next)->column};

  for (; *next < end && (*next)->column == position.column; ++*next) {
    Sum *sum = (*next)->isMirror ? &position.across : &position.here;

    if (!sum->given) *sum = (Sum){(*next)->value, (int64_t)(*next)->line, true};
    else sum->value += (*next)->value;
  }
  if (position.row == position.column) position.across = position.here;
  return position;
}

static Sum Reflect(Sum sum, Symmetry symmetry)
{
  if (symmetry == SYMMETRY_HERMITIAN) sum.value = PetscConj(sum.value);
  if (symmetry == SYMMETRY_SKEW) sum.value = -sum.value;
  return sum;
}

static bool FillOtherTriangle(Input *input, Position *at)
{
  if (input->header.symmetry == SYMMETRY_GENERAL || at->row == at->column) return true;
  if (at->here.given && at->across.given)
    return Refuse(&input->refusal, input->header.name, PetscMax(at->here.line, at->across.line),
                  "both (%" PetscInt_FMT ", %" PetscInt_FMT ") and its mirror image are given, here and on line %" PRId64
                  "; give one triangle, or say 'general' in the banner",
                  at->row + 1, at->column + 1, PetscMin(at->here.line, at->across.line));
  if (at->here.given) at->across = Reflect(at->here, input->header.symmetry);
  else at->here = Reflect(at->across, input->header.symmetry);
  return true;
}

static const char *Describe(const Sum *sum, char text[], size_t size)
{
  const double real = (double)PetscRealPart(sum->value), imaginary = (double)PetscImaginaryPart(sum->value);

  if (imaginary != 0) snprintf(text, size, "%.15g%+.15gi", real, imaginary);
  else snprintf(text, size, "%.15g", real);
  return sum->given ? text : "absent";
}

static bool CheckHermitian(Input *input, const Position *at, PetscReal scale)
{
  char here[64], across[64];

  if (PetscAbsScalar(at->here.value - PetscConj(at->across.value)) <= SYMMETRY_TOLERANCE * scale) return true;
  return Refuse(&input->refusal, input->header.name, at->here.given ? at->here.line : at->across.line,
                "the matrix is not %s: (%" PetscInt_FMT ", %" PetscInt_FMT ") is %s, but (%" PetscInt_FMT ", %" PetscInt_FMT ") is %s",
                input->header.isComplex ? "Hermitian" : "symmetric", at->row + 1, at->column + 1, Describe(&at->here, here, sizeof here),
                at->column + 1, at->row + 1, Describe(&at->across, across, sizeof across));
}

/* Appends row i, which the entries from next to end make up. */
static bool MergeRow(Input *input, const Entry *next, const Entry *end, bool requireHermitian, PetscInt i, Rows *rows)
{
  PetscInt  stored = rows->starts[i];
  PetscReal scale  = 0;

  for (const Entry *entry = next; requireHermitian && entry < end; entry++) scale = PetscMax(scale, PetscAbsScalar(entry->value));
  while (next < end) {
    Position at = TakePosition(&next, end);

    if (!FillOtherTriangle(input, &at)) return false;
    if (PetscIsInfOrNanScalar(at.here.value))
      return Refuse(&input->refusal, input->header.name, at.here.line, "the sum of this entry and its duplicates is not finite");
    if (requireHermitian && !CheckHermitian(input, &at, scale)) return false;
    if (!at.here.given) continue;
    rows->columns[stored]  = at.column;
    rows->values[stored++] = at.here.value;
  }
  rows->starts[i + 1] = stored;
  return true;
}

static PetscErrorCode MergeEntries(Input *input, PetscLayout layout, bool requireHermitian, Rows *rows)
{
  size_t *ends, start = 0, given = 0;

  PetscFunctionBegin;
  PetscCall(PetscCalloc1(layout->n + 1, &ends));
  PetscCall(SortEntries(input, layout, ends));
  for (size_t k = 0; k < input->count; k++) given += !input->entries[k].isMirror || input->header.symmetry != SYMMETRY_GENERAL;
  PetscCall(RowsAllocate(layout, given, rows));
  for (PetscInt i = 0; i < layout->n; start = ends[i++])
    if (!MergeRow(input, input->entries + start, input->entries + ends[i], requireHermitian, i, rows)) break;
  PetscCall(PetscFree(ends));
  PetscCall(InputAgree(input));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode MatrixIOReadMatrix(MPI_Comm comm, const char path[], PetscBool requireSymmetric, Mat *A)
{
  Input         input;
  const Header *header = &input.header;
  PetscLayout   layout = NULL;
  Rows          rows   = {0};

  PetscFunctionBegin;
  *A = NULL;
  PetscCall(InputOpen(comm, path, -1, &input));
  if (!input.refusal.text[0]) PetscCall(RowsCreateLayout(comm, (PetscInt)header->rows, &input.refusal, &layout));
  if (layout) {
    const bool realAndMirrored = !header->isComplex && (header->symmetry == SYMMETRY_SYMMETRIC || header->symmetry == SYMMETRY_HERMITIAN);
    const bool isHermitian     = requireSymmetric || realAndMirrored;

    PetscCall(InputDistribute(&input, layout, requireSymmetric || header->symmetry != SYMMETRY_GENERAL));
    if (!input.refusal.text[0]) PetscCall(MergeEntries(&input, layout, requireSymmetric, &rows));
    PetscCall(PetscFree(input.entries));
    if (!input.refusal.text[0]) PetscCall(RowsAssemble(layout, &rows, isHermitian && !header->isComplex, isHermitian, A));
  }
  PetscCall(RowsFree(&rows));
  PetscCall(PetscLayoutDestroy(&layout));
  PetscCall(InputClose(&input));
  PetscFunctionReturn(PETSC_SUCCESS);
}
