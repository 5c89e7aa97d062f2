/* Sine and cosine transforms as small dense products. Folding all axes at once leaves up to eight
   blocks, each of which is transformed there and back while it is in the cache. */

#define INLINE static inline __attribute__((always_inline))
#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
#define FOLD0 (folds >> 2 & 1)
#define FOLD1 (folds >> 1 & 1)
#define FOLD2 (folds & 1)
#define BLOCKS ((1 + FOLD0) * (1 + FOLD1) * (1 + FOLD2))
#define UNROLLED _Pragma("GCC unroll 8")
#define EACH_BLOCK                                                                        \
  UNROLLED for (int a = 0; a <= FOLD0; a++) UNROLLED for (int b = 0; b <= FOLD1; b++) \
  UNROLLED for (int c = 0; c <= FOLD2; c++)
#define BLOCK ((a * (1 + FOLD1) + b) * (1 + FOLD2) + c)

typedef double tamed_vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

int tamed_vector_length(void) { return WIDTH; }

/* With the tile's shape a constant, its sums stay in registers. */
INLINE void tamed_tile(const int rows, const int vectors, int64_t depth, const double *a,
                       int64_t lda, const double *b, double *c, int64_t n) {
  tamed_vec sum[6][8];
  UNROLLED for (int r = 0; r < rows; r++)
    UNROLLED for (int v = 0; v < vectors; v++) sum[r][v] = (tamed_vec){0};
#pragma GCC unroll 2
  for (int64_t k = 0; k < depth; k++, b += n)
    UNROLLED for (int r = 0; r < rows; r++)
      UNROLLED for (int v = 0; v < vectors; v++)
        sum[r][v] += a[r * lda + k] * ((const tamed_vec *)b)[v];
  UNROLLED for (int r = 0; r < rows; r++)
    UNROLLED for (int v = 0; v < vectors; v++) ((tamed_vec *)(c + r * n))[v] = sum[r][v];
}

INLINE void tamed_panel(const int vectors, int64_t m, int64_t depth, const double *a, int64_t lda,
                        const double *b, double *c, int64_t n) {
  for (; vectors == 2 && m > 5; m -= 6, a += 6 * lda, c += 6 * n)
    tamed_tile(6, vectors, depth, a, lda, b, c, n);
  for (; m > 3; m -= 4, a += 4 * lda, c += 4 * n) tamed_tile(4, vectors, depth, a, lda, b, c, n);
  if (m == 3) tamed_tile(3, vectors, depth, a, lda, b, c, n);
  if (m == 2) tamed_tile(2, vectors, depth, a, lda, b, c, n);
  if (m == 1) tamed_tile(1, vectors, depth, a, lda, b, c, n);
}

/* c[m, n] = a[m, depth] b[depth, n], where n is a whole number of vectors. */
static void tamed_product(int64_t m, int64_t depth, int64_t n, const double *a, int64_t lda,
                          const double *b, double *c) {
  for (int64_t left = n / WIDTH, taken; left; left -= taken, b += taken * WIDTH, c += taken * WIDTH)
    if (m == 1 && left >= 8) tamed_tile(1, taken = 8, depth, a, lda, b, c, n);
    else if (m == 1 && left >= 4) tamed_tile(1, taken = 4, depth, a, lda, b, c, n);
    else if (left == 3 || left > 4) tamed_panel(taken = 3, m, depth, a, lda, b, c, n);
    else if (left > 1) tamed_panel(taken = 2, m, depth, a, lda, b, c, n);
    else tamed_panel(taken = 1, m, depth, a, lda, b, c, n);
}

/* Along each axis of one block. The result is in `x` or `spare`, and both are overwritten. */
static double *tamed_axes(const tamed_transform *t, const double *const tables[3][2], int a, int b,
                          int c, double *x, double *spare) {
  int64_t h0 = t->halves[0], h1 = t->halves[1], row = t->row, plane = h1 * row;
  tamed_product(h0 * h1, t->halves[2], row, x, row, tables[2][c], spare);
  if (t->dim == 1) return spare;
  for (int64_t i = 0; i < h0; i++)
    tamed_product(h1, h1, row, tables[1][b], h1, spare + i * plane, x + i * plane);
  if (t->dim == 2) return x;
  tamed_product(h0, h0, plane, tables[0][a], h0, x, spare);
  return spare;
}

INLINE tamed_vec tamed_reversed(tamed_vec x) {
  tamed_vec y;
  UNROLLED for (int l = 0; l < WIDTH; l++) y[l] = x[WIDTH - 1 - l];
  return y;
}

/* Sums and differences of mirror images, for a vector of nodes or for one. The same butterflies
   lead from the grid to the blocks, and back. */
INLINE void tamed_mirror(const int folds, const int back, const int whole, double *const rows[2][2],
                         int64_t k, int64_t n, double level, double *blocks, int64_t block) {
  tamed_vec v[2][2][2], other;
  int64_t far = n - k - (whole ? WIDTH : 1);
  EACH_BLOCK {
    const double *from = back ? blocks + BLOCK * block + k : rows[a][b] + (c ? far : k);
    tamed_vec x = {*from};
    if (whole) x = *(const tamed_vec *)from;
    if (!back && c && whole) x = tamed_reversed(x);
    v[a][b][c] = x - (back ? 0 : level);
  }
#define BUTTERFLY(p, q) other = p - q, p += q, q = other
  EACH_BLOCK if (a) BUTTERFLY(v[0][b][c], v[1][b][c]);
  EACH_BLOCK if (b) BUTTERFLY(v[a][0][c], v[a][1][c]);
  EACH_BLOCK if (c) BUTTERFLY(v[a][b][0], v[a][b][1]);
  EACH_BLOCK {
    double *to = back ? rows[a][b] + (c ? far : k) : blocks + BLOCK * block + k;
    tamed_vec x = v[a][b][c];
    if (back) x += level;
    if (back && c && whole) x = tamed_reversed(x);
    if (whole) *(tamed_vec *)to = x;
    else *to = x[0];
  }
}

INLINE void tamed_fold_rows(const int folds, const int back, const int whole,
                            const tamed_transform *t, double *grid, double level, double *blocks) {
  const int64_t n0 = t->sizes[0], n1 = t->sizes[1], n = t->sizes[2], row = t->row;
  const int64_t h0 = t->halves[0], h1 = t->halves[1], h = t->halves[2], block = h0 * h1 * row;
  for (int64_t i = 0; i < h0; i++)
    for (int64_t j = 0; j < h1; j++, blocks += row) {
      double *rows[2][2];
      EACH_BLOCK rows[a][b] = grid + ((a ? n0 - 1 - i : i) * n1 + (b ? n1 - 1 - j : j)) * n;
      for (int64_t k = 0; k < h; k += whole ? WIDTH : 1) {
        int64_t from = whole && k > h - WIDTH ? h - WIDTH : k; /* the last vector may overlap */
        tamed_mirror(folds, back, whole, rows, from, n, level, blocks, block);
      }
    }
}

/* With the folds a constant, the butterflies stay in registers. */
INLINE void tamed_fold(const int back, const tamed_transform *t, double *grid, double level,
                       double *blocks) {
#define CASE(folds)                                                                \
  case folds:                                                                      \
    if (t->halves[2] < WIDTH) tamed_fold_rows(folds, back, 0, t, grid, level, blocks); \
    else tamed_fold_rows(folds, back, 1, t, grid, level, blocks);                  \
    break;
  switch (t->folds) { CASE(0) CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) }
}

/* Writes level + the filter's sum, transformed back. Or, with `squares`, the one number that is the
   sum of gain * coefficient^2 of its one source. */
static void tamed_apply_filter(const tamed_filter *f, int64_t count, int squares, double *work,
                               double level, double *out) {
  const tamed_transform *t = f->transform;
  const int64_t block = t->halves[0] * t->halves[1] * t->row;
  const int folds = t->folds;
  double *spare = t->scratch, *blocks = spare + block;
  for (int64_t j = 0; j < count; j++)
    tamed_fold(0, t, work + f->sources[j], f->shares[j] * level, blocks + j * BLOCKS * block);
  tamed_vec total = {0};
  for (int number = 0; number < BLOCKS; number++) {
    int c = number % (1 + FOLD2), b = number / (1 + FOLD2) % (1 + FOLD1);
    int a = number / (1 + FOLD2) / (1 + FOLD1);
    double *first = blocks + number * block;
    /* The sum goes where the way back, with its swaps, ends in the first source's block. */
    double *sum = t->dim == 2 ? first : blocks + count * BLOCKS * block;
    for (int64_t j = 0; j < count; j++) {
      const double *x = tamed_axes(t, t->forward, a, b, c, first + j * BLOCKS * block, spare);
      const double *gain = f->gains[j] + number * block;
      for (int64_t i = 0; i < block; i += WIDTH) {
        tamed_vec v = *(const tamed_vec *)(x + i), term = *(const tamed_vec *)(gain + i) * v;
        if (squares) total += term * v;
        else if (j) *(tamed_vec *)(sum + i) += term;
        else *(tamed_vec *)(sum + i) = term;
      }
    }
    if (!squares) tamed_axes(t, t->backward, a, b, c, sum, t->dim == 2 ? spare : first);
  }
  if (squares) *out = 0;
  else tamed_fold(1, t, out, level, blocks);
  for (int l = 0; squares && l < WIDTH; l++) *out += total[l];
}
