/* The declarations of relaxed.c, which cffi reads too. */

typedef struct {
  const tamed_slice *slices;
  const int32_t *indices, *end; /* of all its indices */
  const float *values;
} tamed_part;

typedef struct {
  int64_t n, padded;
  int64_t starts[4]; /* of the early, middle and late rows, each filled up to whole slices */
  tamed_part lower, upper, close;
  const int32_t *places; /* of the nodes, in the order of the sweeps */
  const double *scales;
  float *x, *r, *p, *t, *s;
  float *remote;       /* what other ranks add to the early and the late rows */
  double *sums;        /* r.r, p.q, r.q and q.q */
  const int32_t *cursors[2]; /* where a sweep has paused in its indices */
} tamed_relaxed;

void tamed_colour(const tamed_csr_matrix *a, int64_t *keys);
void tamed_split(const tamed_csr_matrix *a, const int32_t *order, const int32_t *places,
                 const double *scales, int64_t padded, int32_t *next, int32_t *columns,
                 double *values);
void tamed_relaxed_load(const tamed_relaxed *c, const double *b, double factor);
/* A sweep is called for each turn of rows in order: 0, 1 and 2 forward, and back from 2. */
void tamed_relaxed_begin(tamed_relaxed *c, int turn);
void tamed_relaxed_backward(tamed_relaxed *c, int turn, float alpha, float beta);
void tamed_relaxed_forward(tamed_relaxed *c, int turn);
void tamed_relaxed_end(const tamed_relaxed *c, float alpha, double factor, double *x);
