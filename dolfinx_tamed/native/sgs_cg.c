/* The sweeps of conjugate gradients with symmetric Gauss-Seidel, in single precision.

   The matrix is scaled to I + L + U + E, where E couples rows too close to be taken in turn.
   By Eisenstat's trick an iteration reads it once, preconditioner and all:
   with t = (I + U)^-1 p and s = (I + L)^-1 (p - t + E t), the preconditioned product is q = t + s.
   The three parts are in the slices of sliced.c. */

#include <stdlib.h>

#define INLINE static inline __attribute__((always_inline))
#define BLOCK 16384 /* rows that are coloured together, so that their neighbours stay in cache */
#define RUN 512    /* rows whose sums are kept in single precision */

/* Keys that sort the rows by block, by colour, and by their lengths in L and in U. */
void tamed_colour(const tamed_csr_matrix *a, int64_t *keys) {
  for (int64_t row = 0; row < a->n; row++) {
    int64_t first = row / BLOCK * BLOCK;
    uint64_t taken = 0;
    for (int32_t j = a->starts[row]; j < a->starts[row + 1] && a->columns[j] < row; j++)
      if (a->columns[j] >= first) taken |= (uint64_t)1 << (keys[a->columns[j]] >> 24 & 63);
    keys[row] = (row / BLOCK * 64 + __builtin_ctzll(~taken | (uint64_t)1 << 63)) << 24;
  }
  for (int64_t row = 0; row < a->n; row++) {
    int lower = 0, upper = 0;
    for (int32_t j = a->starts[row]; j < a->starts[row + 1] && a->columns[j] < a->n; j++) {
      lower += keys[a->columns[j]] >> 24 < keys[row] >> 24;
      upper += keys[a->columns[j]] >> 24 > keys[row] >> 24;
    }
    keys[row] |= (lower & 4095) << 12 | ((lower % 2 ? ~upper : upper) & 4095);
  }
}

/* The rows of L, U and E, one part after the other. Without `columns` it only counts them in
   `next`. It transposes, which changes nothing but leaves each row sorted. */
void tamed_split(const tamed_csr_matrix *a, const int32_t *order, const int32_t *places,
                 const double *scales, int64_t padded, int32_t *next, int32_t *columns,
                 double *values) {
  for (int32_t i = 0; i < a->n; i++)
    for (int32_t node = order[i], j = a->starts[node]; j < a->starts[node + 1]; j++) {
      int32_t column = places[node], other = a->columns[j];
      if (other >= a->n || other == node) continue;
      int32_t row = places[other], part = (row < column + ROWS) + (abs(row - column) < ROWS);
      int32_t k = next[part * padded + row]++;
      if (columns) columns[k] = column, values[k] = a->values[j] * scales[node] * scales[other];
    }
}

/* Far from a local disturbance the vectors underflow, which some processors take very slowly. */
#ifdef __SSE__
#define FLUSH_TO_ZERO                       \
  unsigned mode = __builtin_ia32_stmxcsr(); \
  __builtin_ia32_ldmxcsr(mode | 0x8040)
#define RESTORE_MODE __builtin_ia32_ldmxcsr(mode)
#else
#define FLUSH_TO_ZERO
#define RESTORE_MODE
#endif

typedef float tamed_eight __attribute__((vector_size(32), aligned(4), may_alias));
#define AT(array) (*(tamed_eight *)((array) + first))
#define EIGHT(i) \
  (tamed_eight) { at[i[0]], at[i[1]], at[i[2]], at[i[3]], at[i[4]], at[i[5]], at[i[6]], at[i[7]] }

/* A slice times x. `way` is 1 or -1: memory is read in one direction, for the prefetcher. */
INLINE tamed_eight tamed_slice_times(const tamed_part *m, const int32_t **cursor, int64_t first,
                                     const float *x, const int way) {
  const tamed_slice s = m->slices[first / ROWS];
  const tamed_eight *v = (const tamed_eight *)(m->values + s.place) + (way < 0 ? s.width - 1 : 0);
  const float *at = x + first;
  tamed_eight sum = {0};
#define EACH(type, count, term)                                          \
  const type *i = (const type *)*cursor;                                 \
  for (int k = 0; k < s.width; k++, v += way) {                          \
    if (way < 0) i -= count;                                             \
    if (count > 1) FETCH(v, 2 * way), FETCH(i, 2 * count * way);         \
    sum += *v * term;                                                    \
    if (way > 0) i += count;                                             \
  }                                                                      \
  *cursor = (const int32_t *)i
  if (s.kind == TAMED_NEAR) {
    EACH(tamed_distance, ROWS, EIGHT(i));
  } else if (s.kind == TAMED_DIAGONALS) {
    EACH(int32_t, 1, *(const tamed_eight *)(at + *i));
  } else {
    EACH(int32_t, ROWS, EIGHT(i));
  }
  return sum;
}

INLINE void tamed_drain(tamed_eight *lanes, double *sum) {
  for (int k = 0; k < ROWS; k++) *sum += (*lanes)[k];
  *lanes = (tamed_eight){0};
}

#define EARLY 0
#define LATE 2

/* r = b, scaled and multiplied by `factor`. */
void tamed_sgs_cg_load(const tamed_sgs_cg *c, const double *b, double factor) {
  const tamed_sgs_cg m = *c;
  FLUSH_TO_ZERO;
  if (m.padded > m.n) memset(m.r, 0, m.padded * sizeof *m.r);
  memset(m.remote + m.starts[LATE], 0, (m.padded - m.starts[LATE]) * sizeof *m.remote);
  for (int64_t k = 0; k < m.n; k++) m.r[m.places[k]] = b[k] * factor * m.scales[k];
  RESTORE_MODE;
}

/* r = (I + L)^-1 r. Nothing is left of the last solve. */
void tamed_sgs_cg_begin(tamed_sgs_cg *c, int turn) {
  FLUSH_TO_ZERO;
  const tamed_sgs_cg m = *c;
  const int32_t *lower = turn == EARLY ? m.lower.indices : m.cursors[0];
  for (int64_t first = m.starts[turn]; first < m.starts[turn + 1]; first += ROWS) {
    if (turn == LATE) AT(m.r) += AT(m.remote);
    AT(m.r) -= tamed_slice_times(&m.lower, &lower, first, m.r, 1);
    AT(m.x) = AT(m.p) = AT(m.t) = AT(m.s) = (tamed_eight){0};
  }
  c->cursors[0] = lower;
  RESTORE_MODE;
}

/* Updates x, r and p, and finds t. */
void tamed_sgs_cg_backward(tamed_sgs_cg *c, int turn, float alpha, float beta) {
  FLUSH_TO_ZERO;
  const tamed_sgs_cg m = *c;
  const int32_t *upper = turn == LATE ? m.upper.end : m.cursors[0];
  tamed_eight rr = {0};
  if (turn == LATE) m.sums[0] = 0;
  const int64_t last = m.starts[turn];
  for (int64_t first = m.starts[turn + 1] - ROWS; first >= last; first -= ROWS) {
    tamed_eight t = AT(m.t), r = AT(m.r) - alpha * (t + AT(m.s)), p = r + beta * AT(m.p);
    AT(m.x) += alpha * t, AT(m.r) = r, AT(m.p) = p, rr += r * r;
    if (turn == EARLY) p -= AT(m.remote);
    AT(m.t) = p - tamed_slice_times(&m.upper, &upper, first, m.t, -1);
    if (first % RUN == 0 || first == last) tamed_drain(&rr, m.sums);
  }
  c->cursors[0] = upper;
  RESTORE_MODE;
}

/* Finds s, and the sums with q. */
void tamed_sgs_cg_forward(tamed_sgs_cg *c, int turn) {
  FLUSH_TO_ZERO;
  const tamed_sgs_cg m = *c;
  const int32_t *lower = turn == EARLY ? m.lower.indices : m.cursors[0];
  const int32_t *close = turn == EARLY ? m.close.indices : m.cursors[1];
  tamed_eight pq = {0}, rq = {0}, qq = {0};
  if (turn == EARLY) m.sums[1] = m.sums[2] = m.sums[3] = 0;
  const int64_t end = m.starts[turn + 1];
  for (int64_t first = m.starts[turn]; first < end; first += ROWS) {
    tamed_eight p = AT(m.p), t = AT(m.t);
    tamed_eight q = p + tamed_slice_times(&m.close, &close, first, m.t, 1);
    if (turn == LATE) q += AT(m.remote);
    q -= tamed_slice_times(&m.lower, &lower, first, m.s, 1);
    AT(m.s) = q - t, pq += p * q, rq += AT(m.r) * q, qq += q * q;
    if (first % RUN == 0 || first + ROWS == end)
      tamed_drain(&pq, m.sums + 1), tamed_drain(&rq, m.sums + 2), tamed_drain(&qq, m.sums + 3);
  }
  c->cursors[0] = lower, c->cursors[1] = close;
  RESTORE_MODE;
}

/* The last update of x, and x in the caller's order and units. */
void tamed_sgs_cg_end(const tamed_sgs_cg *c, float alpha, double factor, double *x) {
  const tamed_sgs_cg m = *c;
  for (int64_t first = 0; first < m.padded; first += ROWS) AT(m.x) += alpha * AT(m.t);
  for (int64_t k = 0; k < m.n; k++) x[k] = m.x[m.places[k]] * m.scales[k] * factor;
}
