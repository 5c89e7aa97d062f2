/* Interpolate, evaluate and integrate a formula, a block of cells at a time, with a cell in each
   lane. It follows pointwise.c, and the macros and tables that cells.py writes.

   A table's row is common[q] + extra[q][i]. Most of a small symmetric rule's extras are 0, and if
   it is SPARSE the compiler drops those terms. */

#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
#define VECTORS (BLOCK / WIDTH)
#define SCALES (CURVED ? POINTS : 1)
#define UNROLL _Pragma("GCC unroll 32")
#if SPARSE
#define EACH_POINT UNROLL for (int q = 0; q < POINTS; q++)
#else
#define EACH_POINT _Pragma("GCC unroll 1") for (int q = 0; q < POINTS; q++)
#endif

typedef double lanes __attribute__((vector_size(8 * WIDTH), may_alias));
#define NOTHING (-(lanes){0}) /* x + -0 is x, so the compiler drops the addition */

static inline __attribute__((always_inline)) void
interpolate(int size, const double *common, const double *extra, const int32_t *nodes,
            const double *values, int64_t stride, lanes out[][VECTORS]) {
  _Pragma("GCC unroll 1") for (int v = 0; v < VECTORS; v++, nodes += WIDTH * size) {
    lanes u[NODES + CORNERS], sum = NOTHING;
    UNROLL for (int i = 0; i < size; i++) {
      lanes gathered = NOTHING;
      UNROLL for (int k = 0; k < WIDTH; k++) gathered[k] = values[stride * nodes[k * size + i]];
      sum += u[i] = gathered;
    }
    EACH_POINT {
      lanes value = NOTHING;
      if (SPARSE && common[q] != 0) value = common[q] * sum;
      UNROLL for (int i = 0; i < size; i++) {
        if (!SPARSE || extra[q * size + i] != 0) value += extra[q * size + i] * u[i];
      }
      out[q][v] = value;
    }
  }
}

static __attribute__((noinline)) void from_nodes(const int32_t *nodes, const double *values,
                                                 lanes out[][VECTORS]) {
  interpolate(NODES, node_common, node_extra, nodes, values, 1, out);
}

static __attribute__((noinline)) void from_corners(const int32_t *corners, const double *x,
                                                   lanes out[][VECTORS]) {
  interpolate(CORNERS, shape_common, shape_extra, corners, x, 3, out);
}

static void integrate(lanes r[][VECTORS], double level, const double *scales,
                      lanes local[][VECTORS]) {
  _Pragma("GCC unroll 1") for (int v = 0; v < VECTORS; v++, scales += WIDTH * SCALES) {
    lanes b[NODES], shared = NOTHING, scale = NOTHING;
    UNROLL for (int i = 0; i < NODES; i++) b[i] = NOTHING;
    if (!CURVED) memcpy(&scale, scales, sizeof scale);
    EACH_POINT {
      lanes value = r[q][v] - level;
      if (CURVED) {
        UNROLL for (int k = 0; k < WIDTH; k++) scale[k] = scales[k * SCALES + q];
        value *= scale;
      }
      if (SPARSE && load_common[q] != 0) shared += load_common[q] * value;
      UNROLL for (int i = 0; i < NODES; i++) {
        if (!SPARSE || load_extra[q * NODES + i] != 0) b[i] += load_extra[q * NODES + i] * value;
      }
    }
    UNROLL for (int i = 0; i < NODES; i++) {
      local[i][v] = b[i] + shared;
      if (!CURVED) local[i][v] *= scale;
    }
  }
}

/* Fill a last, short block with copies of its first cell. */
static const void *padded(void *whole, const void *rows, int count, int bytes) {
  for (int c = 0; c < BLOCK; c++)
    memcpy((char *)whole + c * bytes, (const char *)rows + (c < count ? c : 0) * bytes, bytes);
  return whole;
}

void tamed_integrate(const tamed_cells *cells, double t, double level, const double *const *inputs,
                     double *b) {
  /* The rows of `fields` are x, y, z and the variance, which is the last of the inputs. */
  lanes at[INPUTS + 1][POINTS][VECTORS], fields[4][POINTS][VECTORS], local[NODES][VECTORS];
  int32_t last_nodes[BLOCK * NODES], last_corners[BLOCK * CORNERS];
  double last_scales[BLOCK * SCALES];
  const double *in[INPUTS + 1];
  for (int j = 0; j <= INPUTS; j++) in[j] = (double *)at[j];
  for (int64_t first = 0; first < cells->n; first += BLOCK) {
    const int32_t *nodes = cells->nodes + first * NODES, *corners = cells->corners + first * CORNERS;
    const double *scales = cells->scales + first * SCALES;
    int count = cells->n - first < BLOCK ? cells->n - first : BLOCK;
    if (count < BLOCK) {
      nodes = padded(last_nodes, nodes, count, 4 * NODES);
      corners = padded(last_corners, corners, count, 4 * CORNERS);
      scales = padded(last_scales, scales, count, 8 * SCALES);
    }
    for (int j = 0; j < INPUTS; j++) from_nodes(nodes, inputs[j], at[j]);
    if (VARIANCE) from_nodes(nodes, inputs[INPUTS], fields[3]);
    for (int axis = 0; axis < 3; axis++)
      if (AXES >> axis & 1) from_corners(corners, cells->x + axis, fields[axis]);
    tamed_pointwise(POINTS * BLOCK, cells->numbers, (double *)fields, t, in, (double *)at[0]);
    integrate(at[0], level, scales, local);
    for (int c = 0; c < count; c++) {
      UNROLL for (int i = 0; i < NODES; i++) b[nodes[c * NODES + i]] += ((double *)local[i])[c];
    }
  }
}
