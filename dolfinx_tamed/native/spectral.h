/* Declarations shared by transform.c, spectral.c and cffi. They follow those of kernels.h. */

/* Dense products along the last `dim` of three axes. An axis whose waves are even or odd about its
   middle is folded in two, which halves the work. */
typedef struct {
  int64_t dim, folds, sizes[3], halves[3];      /* `folds` has a bit for each axis */
  int64_t row;                                  /* halves[2], filled up to whole vectors */
  const double *forward[3][2], *backward[3][2]; /* by axis and parity */
  double *scratch;                              /* a spectrum for each source, and two blocks */
} tamed_transform;

/* The sum over sources of gain * transform(source - share * level). */
typedef struct {
  const tamed_transform *transform;
  const int64_t *sources; /* slots */
  const double *shares;
  const double *const *gains;
} tamed_filter;

/* A program whose slots hold one value each, for paths that take their steps in turn. */
typedef struct {
  tamed_program program;
  int64_t increment; /* the slots of dW */
  /* Makes the increments of 16 paths, or with `ahead` those of 16 steps of one. Or NULL. */
  void (*draw)(const tamed_program *, const tamed_brownian *, const uint32_t *, int64_t, int);
  const tamed_program *noise;
  const int64_t *noise_slots;
  double *drawn;
  int64_t ahead, first_drawn;
  /* Task 0 is told of a failure, and the others are TAMED_CALL's. Nonzero on an exception. */
  int (*call)(int64_t task, int64_t path, int64_t step);
} tamed_spectral;

int tamed_vector_length(void);
int tamed_spectral_run(tamed_spectral *s, const tamed_brownian *b, int64_t paths,
                       const uint32_t *samples, double *states, int64_t first, int64_t last,
                       const int64_t *marks, double *records, int64_t *failed, tamed_path *watched);
