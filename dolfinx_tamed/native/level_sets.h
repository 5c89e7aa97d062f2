/* Declarations shared by level_sets.c and cffi. They follow those of kernels.h. */

/* Straight simplices, on which a function is linear. A periodic node stands for several points. */
typedef struct {
  int64_t cells, corners, lanes;
  const int32_t *points;      /* [cell][corner] */
  const int32_t *node;        /* of each point */
  const double *x;            /* [point][3] */
  const int32_t *on_boundary; /* by node */
  int32_t *roots;             /* by node: one node of its connected part, or -1 if it is in none */
} tamed_level_cells;

/* Both are a `tamed_formula` of one array at n nodes, with `tamed_level_cells` for its numbers. */
int tamed_count(int64_t n, const double *simplices, const double *fields, double t,
                const double *const *inputs, double *out);
int tamed_interface(int64_t n, const double *simplices, const double *fields, double t,
                    const double *const *inputs, double *out);
