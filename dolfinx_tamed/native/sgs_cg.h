/* The declarations of sgs_cg.c, which cffi reads too. */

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
} tamed_sgs_cg;

void tamed_colour(const tamed_csr_matrix *a, int64_t *keys);
void tamed_split(const tamed_csr_matrix *a, const int32_t *order, const int32_t *places,
                 const double *scales, int64_t padded, int32_t *next, int32_t *columns,
                 double *values);
void tamed_sgs_cg_load(const tamed_sgs_cg *c, const double *b, double factor);
/* A sweep is called for each turn of rows in order: 0, 1 and 2 forward, and back from 2. */
void tamed_sgs_cg_begin(tamed_sgs_cg *c, int turn);
void tamed_sgs_cg_backward(tamed_sgs_cg *c, int turn, float alpha, float beta);
void tamed_sgs_cg_forward(tamed_sgs_cg *c, int turn);
void tamed_sgs_cg_end(const tamed_sgs_cg *c, float alpha, double factor, double *x);
