/* Declarations shared by the C files and cffi, which reads this file too. */

/* Which Brownian motions, and how a step of the scheme relates to a step of the stream. */
typedef struct {
  uint64_t seed;
  uint32_t stream;
  int32_t merge; /* a step sums this many steps of the stream */
  int32_t split; /* or two steps share one, by a Brownian bridge */
} brownian;

/* w[i] = formula(u[i], w[i], fields[:, i], t), generated from pointwise.c. Nonzero on failure. */
typedef int (*formula)(int64_t n, const double *numbers, const double *fields, double t,
                       const double *u, double *w);

/* A separable series of sines and cosines at scattered points. */
typedef struct {
  int64_t n;
  int32_t counts[3];
  int32_t kinds[3];
  const double *half_angles; /* [n / 16][axis][cos, sin][16] */
  double *scratch;
} wave_series;

/* A sparse matrix in blocks of rows that share their columns. */
typedef struct {
  int64_t blocks;
  int64_t repeats;       /* the same values may be applied to further columns and rows */
  const int32_t *shapes; /* each block's height and width */
  const int32_t *columns, *rows;
  const double *values;
} block_matrix;

typedef struct {
  int64_t n;
  const int32_t *starts, *columns;
  const double *values;
} csr_matrix;

typedef struct {
  int64_t place; /* where its values start */
  int32_t width, kind;
} slice;

typedef struct {
  int64_t n, bytes;
  slice *slices;
  int32_t *indices;
  double *values;
} sliced_matrix;

enum { NORMALS, SWEEP, MIRRORED_SWEEP, WAVES, MAP, LOAD, DOT, SUM, MIN, MAX };

/* One operation on a workspace in which every slot holds a value for each lane. */
typedef struct {
  int32_t kind;
  int64_t n, source, other, target;
  const void *data;
  const double *fields;
  formula map;
} operation;

typedef struct {
  double *work;
  const operation *step, *measure;
  int32_t step_length, measure_length;
  int64_t state, nodes;      /* the slots of the state */
  int64_t results, measures; /* the slots that `measure` fills */
  double dt, limit;
} program;

void philox(uint32_t *counter, const uint32_t *key);
void normals(const brownian *b, int64_t step, int64_t n, const uint32_t *pairs,
             const uint32_t *samples, double *first, double *second);
void waves(const wave_series *s, const double *coefficients, double *out, int64_t stride);
void slice_matrix(const csr_matrix *a, sliced_matrix *m);
void sliced_product(const sliced_matrix *m, const double *x, double *y);
int run(const program *p, const brownian *b, const uint32_t *samples, int64_t first, int64_t last,
        const int64_t *marks, double *records, int64_t *failed);
int pointwise(int64_t n, const double *numbers, const double *fields, double t, const double *u,
              double *w);
