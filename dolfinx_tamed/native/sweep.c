/* A sparse matrix times the workspace, for all lanes at once. Blocks are taken in order and may
   read what earlier ones wrote, so the same loop does a product or a triangular solve. */

INLINE void tamed_block_sums(const int height, int width, const int32_t *columns,
                             const double *values, const double *work, tamed_twin *sum) {
  for (int r = 0; r < height; r++) sum[r] = (tamed_twin){0};
  for (int j = 0; j < width; j++, values += height) {
    tamed_twin x = tamed_twin_at(work + (int64_t)columns[j] * LANES);
    for (int r = 0; r < height; r++) sum[r] = tamed_add_scaled(sum[r], values[r], x);
  }
}

INLINE void tamed_store(double *work, int64_t slot, tamed_twin x) {
  *(tamed_vec *)(work + slot * LANES) = x.a;
  *(tamed_vec *)(work + slot * LANES + WIDTH) = x.b;
}

#define EACH_PART(lanes) for (double *lanes = work; lanes < work + LANES; lanes += 2 * WIDTH)

static void tamed_sweep(const tamed_block_matrix *m, double *work) {
  const int32_t *columns = m->columns, *rows = m->rows, *shape = m->shapes;
  const double *values = m->values;
  for (const int32_t *end = shape + 2 * m->blocks; shape < end; shape += 2) {
    int height = shape[0], width = shape[1];
    tamed_twin sum[4];
/* With the height a constant, the sums stay in registers. */
#define BLOCK(h)                                                       \
  case h:                                                              \
    EACH_PART(lanes) {                                                 \
      tamed_block_sums(h, width, columns, values, lanes, sum);         \
      for (int r = 0; r < h; r++) tamed_store(lanes, rows[r], sum[r]); \
    }                                                                  \
    break;
    switch (height) { BLOCK(1) BLOCK(2) BLOCK(3) BLOCK(4) }
    columns += width, rows += height, values += height * width;
  }
}

/* Blocks of four rows in pairs (a, b), which yield the eight rows a + b and a - b. This halves
   the work for waves, each of which is even or odd about the middle of its axis. */
static void tamed_mirrored_sweep(const tamed_block_matrix *m, double *work) {
  const int32_t *columns = m->columns, *rows = m->rows;
  for (int64_t repeat = 0; repeat < m->repeats; repeat++) {
    const double *values = m->values;
    for (const int32_t *shape = m->shapes; shape < m->shapes + 2 * m->blocks; shape += 4) {
      int evens = shape[1], odds = shape[3];
      EACH_PART(lanes) {
        tamed_twin a[4], b[4];
        tamed_block_sums(4, evens, columns, values, lanes, a);
        tamed_block_sums(4, odds, columns + evens, values + 4 * evens, lanes, b);
        for (int r = 0; r < 4; r++) {
          tamed_store(lanes, rows[r], (tamed_twin){a[r].a + b[r].a, a[r].b + b[r].b});
          tamed_store(lanes, rows[4 + r], (tamed_twin){a[r].a - b[r].a, a[r].b - b[r].b});
        }
      }
      columns += evens + odds, rows += 8, values += 4 * (evens + odds);
    }
  }
}
