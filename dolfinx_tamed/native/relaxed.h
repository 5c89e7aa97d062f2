/* The declarations of relaxed.c, which cffi reads too. */

typedef struct {
  const tamed_slice *slices;
  const int32_t *indices, *end; /* of all its indices */
  const float *values;
} tamed_part;

typedef struct {
  int64_t n, padded;
  tamed_part lower, upper, rest;
  const int32_t *places; /* of the nodes, in the order of the sweeps */
  const double *scales;
  float *x, *r, *p, *t, *s;
  const float *remote; /* the product with other ranks' t, or NULL */
  double *sums;        /* r.r, p.q, r.q and q.q */
} tamed_relaxed;

void tamed_colour(const tamed_csr_matrix *a, int64_t *keys);
void tamed_split(const tamed_csr_matrix *a, const int32_t *order, const int32_t *places,
                 const double *scales, int64_t padded, int32_t *next, int32_t *columns,
                 double *values);
void tamed_relaxed_begin(const tamed_relaxed *c, const double *b, double factor);
void tamed_relaxed_backward(const tamed_relaxed *c, float alpha, float beta);
void tamed_relaxed_forward(const tamed_relaxed *c);
void tamed_relaxed_end(const tamed_relaxed *c, float alpha, double factor, double *x);
