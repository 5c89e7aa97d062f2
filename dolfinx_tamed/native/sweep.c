/* A sparse matrix times the workspace, for all lanes at once. Blocks are taken in order and may
   read what earlier ones wrote, so the same loop does a product or a triangular solve. */

INLINE void block_sums(const block_matrix *m, int64_t block, const double *values,
                       const double *work, twin sum[4]) {
  for (int r = 0; r < 4; r++) sum[r] = (twin){0};
  for (int32_t j = m->starts[block]; j < m->starts[block + 1]; j++, values += 4) {
    twin x = twin_at(work + (int64_t)m->columns[j] * LANES);
    for (int r = 0; r < 4; r++) sum[r] = add_scaled(sum[r], values[r], x);
  }
}

INLINE void store(double *work, int64_t slot, twin x) {
  *(vec *)(work + slot * LANES) = x.a;
  *(vec *)(work + slot * LANES + WIDTH) = x.b;
}

static void sweep(const block_matrix *matrix, double *work) {
  const block_matrix m = *matrix; /* a copy that the stores cannot alias */
  for (int64_t base = 0; base < m.blocks; base += m.period)
    for (int64_t block = base; block < base + m.period; block += 1 + m.mirror) {
      const double *values = m.values + 4 * (int64_t)(m.starts[block] - m.starts[base]);
      const int32_t *rows = m.rows + 4 * block;
      for (double *lanes = work; lanes < work + LANES; lanes += 2 * WIDTH) {
        twin even[4], odd[4];
        block_sums(&m, block, values, lanes, even);
        if (!m.mirror) {
          for (int r = 0; r < 4; r++) store(lanes, rows[r], even[r]);
          continue;
        }
        block_sums(&m, block + 1, values + 4 * (m.starts[block + 1] - m.starts[block]), lanes, odd);
        for (int r = 0; r < 4; r++) {
          store(lanes, rows[r], (twin){even[r].a + odd[r].a, even[r].b + odd[r].b});
          store(lanes, rows[4 + r], (twin){even[r].a - odd[r].a, even[r].b - odd[r].b});
        }
      }
    }
}
