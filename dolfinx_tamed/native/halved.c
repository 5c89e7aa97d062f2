/* A symmetric matrix times one vector, from its upper triangle.

   It is a little more work than sliced.c, on half the memory. Rows of like length are taken
   together, so that the processor can predict where each ends. */

/* How many entries each row has to the right of the diagonal, in the leading n by n block. */
void tamed_count_upper(const tamed_csr_matrix *a, int32_t *lengths) {
  for (int64_t row = 0; row < a->n; row++)
    for (int32_t j = a->starts[row]; j < a->starts[row + 1]; j++)
      lengths[row] += a->columns[j] > row && a->columns[j] < a->n;
}

/* Those entries in the order of `rows`, and their distances from the diagonal. */
void tamed_copy_upper(const tamed_csr_matrix *a, const int32_t *rows, int32_t *distances,
                      double *values) {
  for (int64_t k = 0; k < a->n; k++)
    for (int32_t row = rows[k], j = a->starts[row]; j < a->starts[row + 1]; j++)
      if (a->columns[j] > row && a->columns[j] < a->n)
        *distances++ = a->columns[j] - row, *values++ = a->values[j];
}

#define UPPER_ROWS(i)                                          \
  for (int64_t k = 0; k < m.n; k++) {                          \
    const double *from = x + m.rows[k], own = *from;           \
    double *to = y + m.rows[k], sum = 0;                       \
    FETCH(v, 8), FETCH(i, 16);                                 \
    for (const double *end = v + m.lengths[k]; v < end; i++) { \
      double value = *v++;                                     \
      sum += value * from[*i], to[*i] += value * own;          \
    }                                                          \
    *to += sum;                                                \
  }

/* y = A x. */
void tamed_halved_product(const tamed_halved_matrix *matrix, const double *x, double *y) {
  const tamed_halved_matrix m = *matrix;
  const double *v = m.values;
  const uint16_t *near = m.near;
  const int32_t *far = m.far;
  for (int64_t k = 0; k < m.n; k++) y[k] = m.diagonal[k] * x[k];
  if (near) UPPER_ROWS(near)
  else UPPER_ROWS(far)
}
