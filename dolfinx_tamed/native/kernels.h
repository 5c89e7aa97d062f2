/* Declarations shared by the C files and cffi, which reads this file too.
   Functions, types and constants start with tamed_, or a newer libc may declare the same name. */

/* Which Brownian motions, and how a step of the scheme relates to a step of the stream. */
typedef struct {
  uint64_t seed;
  uint32_t stream;
  int32_t merge; /* a step sums this many steps of the stream */
  int32_t split; /* or two steps share one, by a Brownian bridge */
} tamed_brownian;

/* out[i] = formula(inputs[:, i], fields[:, i], t), from pointwise.c. Nonzero on failure. */
typedef int (*tamed_formula)(int64_t n, const double *numbers, const double *fields, double t,
                             const double *const *inputs, double *out);

/* A separable series of sines and cosines at scattered points. */
typedef struct {
  int64_t n;
  int32_t counts[3];
  int32_t kinds[3];
  const double *half_angles; /* [n / 16][axis][cos, sin][16] */
  double *scratch;
} tamed_wave_series;

/* A sparse matrix in blocks of rows that share their columns. */
typedef struct {
  int64_t blocks;
  int64_t repeats;       /* the same values may be applied to further columns and rows */
  const int32_t *shapes; /* each block's height and width */
  const int32_t *columns, *rows;
  const double *values;
} tamed_block_matrix;

typedef struct {
  int64_t n;
  const int32_t *starts, *columns;
  const double *values;
} tamed_csr_matrix;

typedef struct {
  int64_t place; /* where its values start */
  int32_t width, kind;
} tamed_slice;

typedef struct {
  int64_t n, bytes;
  tamed_slice *slices;
  int32_t *indices;
  double *values;
  int64_t words, stored; /* how many indices and values there are */
  int64_t banded;        /* how many rows are stored by diagonals */
} tamed_sliced_matrix;

typedef struct {
  int64_t n;
  const int32_t *rows, *lengths;
  const uint16_t *near; /* distances from the diagonal, or NULL if they need `far` */
  const int32_t *far;
  const double *diagonal, *values;
} tamed_halved_matrix;

enum {
  TAMED_NORMALS,
  TAMED_SWEEP,
  TAMED_MIRRORED_SWEEP,
  TAMED_WAVES,
  TAMED_MAP,
  TAMED_LOAD,
  TAMED_FILL,
  TAMED_BASELINE,
  TAMED_ADD,
  TAMED_SUBTRACT,
  TAMED_DOT,
  TAMED_SUM,
  TAMED_MIN,
  TAMED_MAX,
  TAMED_FILTER, /* this and the rest are for spectral.c */
  TAMED_SQUARES,
  TAMED_CALL
};

/* One operation on a workspace in which every slot holds a value for each lane. */
typedef struct {
  int32_t kind;
  int64_t n, source, other, target;
  const void *data;
  const double *fields;
  tamed_formula map;
  const int64_t *inputs; /* the first slots of a formula's arrays, and then -1 */
  int64_t stride;        /* between the rows that TAMED_LOAD takes at two steps, or from the
                            batch's stream to that of TAMED_NORMALS */
} tamed_operation;

typedef struct {
  double *work;
  const tamed_operation *step, *measure;
  int32_t step_length, measure_length;
  int64_t state, nodes;      /* the slots of the state */
  int64_t results, measures; /* the slots that `measure` fills */
  double dt, limit;
  const tamed_operation *watch; /* fills the slot `watched` with the number that stops a path */
  int64_t watch_length, watched;
} tamed_program;

enum { TAMED_RUNNING, TAMED_LOW, TAMED_HIGH, TAMED_TIME_UP, TAMED_FAILED };

/* A path that runs until its watched number leaves a range, as in backends/runs.py. */
typedef struct {
  int64_t sample, step, until, status;
  double sign, low, high, value, peak;
} tamed_path;

typedef struct {
  double tau, low, high; /* the step of the reaction, and the field's bounds */
  int rests, by_chord;
} tamed_loss;

void tamed_taming_loss(const tamed_loss *p, int64_t states, int64_t n, const double *weights,
                       double *rows, double *out);
void tamed_philox(uint32_t *counter, const uint32_t *key);
void tamed_normals(const tamed_brownian *b, int64_t step, int64_t n, const uint32_t *pairs,
                   const uint32_t *samples, double *first, double *second);
void tamed_waves(const tamed_wave_series *s, const double *coefficients, double *out,
                 int64_t stride);
void tamed_many_waves(const tamed_wave_series *s, int64_t count, const double *coefficients,
                      double *out, int64_t stride);
void tamed_slice_matrix(const tamed_csr_matrix *a, tamed_sliced_matrix *m);
void tamed_sliced_product(const tamed_sliced_matrix *m, const double *x, double *y);
void tamed_count_upper(const tamed_csr_matrix *a, int32_t *lengths);
void tamed_copy_upper(const tamed_csr_matrix *a, const int32_t *rows, int32_t *distances,
                      double *values);
void tamed_halved_product(const tamed_halved_matrix *m, const double *x, double *y);
int tamed_run(const tamed_program *p, const tamed_brownian *b, const uint32_t *samples,
              int64_t first, int64_t last, const int64_t *marks, double *records, int64_t *failed);
int64_t tamed_run_until(const tamed_program *p, const tamed_brownian *b, int64_t count,
                        tamed_path *paths, double *states, int64_t budget);
void tamed_draw_noise(const tamed_program *p, const tamed_brownian *b, const uint32_t *samples,
                      int64_t step, int ahead);
int tamed_pointwise(int64_t n, const double *numbers, const double *fields, double t,
                    const double *const *inputs, double *out);
