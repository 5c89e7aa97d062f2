/* Declarations shared by cells.c and cffi, which reads this file too. */

typedef struct {
  int64_t n;
  const int32_t *nodes;   /* [n][NODES] */
  const int32_t *corners; /* [n][CORNERS], rows of x */
  const double *x;        /* in three columns */
  const double *scales;   /* |det J|: [n], or [n][POINTS] if CURVED */
  const double *numbers;  /* the formula's */
} tamed_cells;

/* b += the integral of (formula - level) against each node's function. */
void tamed_integrate(const tamed_cells *cells, double t, double level, const double *const *inputs,
                     double *b);
