/* A sparse matrix times one vector, eight rows at a time.

   A slice of eight rows is stored column by column. Where its entries lie on a few diagonals, as
   on a grid, each column is one load of x and needs one index. Slices with equal values share
   them, so a grid's matrix shrinks to its indices. Other slices gather x entry by entry. They
   wait on memory, so their indices are 16-bit distances from the first row wherever those fit. */

#define ROWS 8
#define MAX_DIAGONALS 48
#define REMEMBERED 4096

enum { TAMED_DIAGONALS, TAMED_NEAR, TAMED_FAR };
typedef int16_t tamed_distance __attribute__((may_alias));

/* The distinct values of column - row in a slice, rising; or 0 if they are too many to pay. */
static int tamed_find_diagonals(const tamed_csr_matrix *a, int64_t first, int width,
                                int32_t *offsets) {
  int count = 0, most = 3 * width < MAX_DIAGONALS ? 3 * width : MAX_DIAGONALS;
  if (first + ROWS > a->n) return 0;
  for (int64_t row = first; row < first + ROWS; row++)
    for (int32_t j = a->starts[row], k = 0; j < a->starts[row + 1]; j++) {
      if (a->columns[j] >= a->n) continue;
      int32_t offset = a->columns[j] - row;
      while (k < count && offsets[k] < offset) k++;
      if (k < count && offsets[k] == offset) continue;
      if (count == most || first + offset < 0 || first + offset + ROWS > a->n) return 0;
      memmove(offsets + k + 1, offsets + k, (count++ - k) * sizeof *offsets);
      offsets[k] = offset;
    }
  return count;
}

/* An earlier slice with the same values but for the rounding of their assembly, or else `own`. */
static int64_t tamed_shared(const double *values, int64_t own, int size, int64_t *remembered) {
  double largest = 1e-300;
  uint64_t hash = size;
  for (int k = 0; k < size; k++) largest = fmax(largest, fabs(values[own + k]));
  for (int k = 0; k < size; k++)
    hash = (hash + (int64_t)(values[own + k] * (1e5 / largest) + 0.37)) * 0x9E3779B97F4A7C15u;
  int64_t *earlier = remembered + (hash >> 40) % REMEMBERED;
  int same = *earlier + size <= own;
  for (int k = 0; same && k < size; k++)
    same = fabs(values[*earlier + k] - values[own + k]) <= 1e-13 * largest;
  return same ? *earlier : (*earlier = own);
}

/* Packs the leading n by n block of a matrix with sorted columns. */
void tamed_slice_matrix(const tamed_csr_matrix *a, tamed_sliced_matrix *m) {
  int64_t remembered[REMEMBERED] = {0}, next_index = 0, next_value = 0;
  for (int64_t first = 0; first < a->n; first += ROWS) {
    int rows = a->n - first < ROWS ? a->n - first : ROWS, width = 0, kind = TAMED_NEAR;
    for (int r = 0; r < rows; r++)
      for (int32_t j = a->starts[first + r], k = 1; j < a->starts[first + r + 1]; j++, k++) {
        if (a->columns[j] >= a->n) break;
        if (k > width) width = k;
        if (a->columns[j] - first != (tamed_distance)(a->columns[j] - first)) kind = TAMED_FAR;
      }
    int32_t offsets[MAX_DIAGONALS], *indices = m->indices + next_index;
    int diagonals = tamed_find_diagonals(a, first, width, offsets);
    if (diagonals) kind = TAMED_DIAGONALS, width = diagonals;
    int size = ROWS * width, words = kind == TAMED_DIAGONALS ? width
                                     : kind == TAMED_NEAR    ? size / 2
                                                             : size;
    double *values = memset(m->values + next_value, 0, size * sizeof *values);
    memset(indices, 0, words * sizeof *indices);
    memcpy(indices, offsets, diagonals * sizeof *indices);
    for (int r = 0; r < rows; r++)
      for (int32_t j = a->starts[first + r], k = 0; j < a->starts[first + r + 1]; j++, k++) {
        if (a->columns[j] >= a->n) break;
        while (kind == TAMED_DIAGONALS && offsets[k] != a->columns[j] - first - r) k++;
        if (kind == TAMED_NEAR) ((tamed_distance *)indices)[k * ROWS + r] = a->columns[j] - first;
        if (kind == TAMED_FAR) indices[k * ROWS + r] = a->columns[j] - first;
        values[k * ROWS + r] = a->values[j];
      }
    int64_t place = diagonals ? tamed_shared(m->values, next_value, size, remembered) : next_value;
    m->slices[first / ROWS] = (tamed_slice){place, width, kind};
    m->banded += diagonals ? ROWS : 0;
    next_index += words;
    next_value += place == next_value ? size : 0;
  }
  m->words = next_index, m->stored = next_value;
  m->bytes = 4 * next_index + 8 * next_value + sizeof(tamed_slice) * (a->n / ROWS);
}

typedef double tamed_quad __attribute__((vector_size(32), aligned(8), may_alias));
#define QUAD(p) (*(tamed_quad *)(p))

/* The gathers fill the processor's queues, so that it would ask for the matrix too late. */
#define FETCH(p, step) \
  __builtin_prefetch((const void *)((intptr_t)(p) + 32 * (step) * (int)sizeof *(p)))

/* Single loads: they measured faster than the processor's gather instruction. */
#define GATHER(i)                                                        \
  for (int k = 0; k < s.width; k++, i += ROWS, v += 2) {                 \
    FETCH(v, 2), FETCH(i, ROWS);                                         \
    low += v[0] * (tamed_quad){at[i[0]], at[i[1]], at[i[2]], at[i[3]]};  \
    high += v[1] * (tamed_quad){at[i[4]], at[i[5]], at[i[6]], at[i[7]]}; \
  }

/* y = A x. */
void tamed_sliced_product(const tamed_sliced_matrix *m, const double *x, double *y) {
  const int32_t *i = m->indices;
  for (int64_t first = 0, n = m->n; first < n; first += ROWS) {
    const tamed_slice s = m->slices[first / ROWS];
    const tamed_quad *v = (const tamed_quad *)(m->values + s.place);
    const double *at = x + first;
    tamed_quad low = {0}, high = {0};
    if (s.kind == TAMED_DIAGONALS) {
      for (int k = 0; k < s.width; k++, i++, v += 2) {
        low += v[0] * QUAD(at + *i);
        high += v[1] * QUAD(at + *i + 4);
      }
    } else if (s.kind == TAMED_NEAR) {
      const tamed_distance *d = (const tamed_distance *)i;
      GATHER(d)
      i += s.width * ROWS / 2;
    } else {
      GATHER(i)
    }
    if (first + ROWS <= n) {
      QUAD(y + first) = low, QUAD(y + first + 4) = high;
    } else {
      double sums[ROWS];
      QUAD(sums) = low, QUAD(sums + 4) = high;
      for (int r = 0; first + r < n; r++) y[first + r] = sums[r];
    }
  }
}
