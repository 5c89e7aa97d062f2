/* Counts a rank's MPI traffic through the profiling interface. traffic.py builds and reads it.
 *
 * A collective counts as what its arguments hand over and get back, however MPI routes that, and a
 * receive as the room that it offers. MPI-IO's own messages and one-sided calls are not seen. */
#include <mpi.h>

/* Calls in which ranks exchange their own parts, and calls that pool or spread one array. */
enum { EXCHANGE, POOL };
typedef struct { int kind; long long sent, received, messages; } Call;
struct { long long calls, messages, sent, received, largest[2]; } traffic;

static void record(Call c) {
  long long most = c.sent > c.received ? c.sent : c.received;
  traffic.calls++;
  traffic.messages += c.messages;
  traffic.sent += c.sent;
  traffic.received += c.received;
  if (most > traffic.largest[c.kind]) traffic.largest[c.kind] = most;
}

static long long bytes(long long count, MPI_Datatype type) {
  MPI_Count size = 0;
  if (count && type != MPI_DATATYPE_NULL) PMPI_Type_size_x(type, &size);
  return count * size;
}

static int ranks(MPI_Comm comm) { int n; PMPI_Comm_size(comm, &n); return n; }
static int rank(MPI_Comm comm) { int n; PMPI_Comm_rank(comm, &n); return n; }

static int neighbours(MPI_Comm comm, int outgoing) {
  int degree[2], weighted;
  PMPI_Dist_graph_neighbors_count(comm, degree, degree + 1, &weighted);
  return degree[outgoing];
}

/* What a persistent request moves at each start. MPI reuses handles, so the table stays small. */
enum { SLOTS = 1 << 16 };
static struct { MPI_Request request; Call call; } persistent[SLOTS];

static Call *remembered(MPI_Request request) {
  unsigned long slot = (unsigned long)request % SLOTS;
  while (persistent[slot].request && persistent[slot].request != request) slot = (slot + 1) % SLOTS;
  persistent[slot].request = request;
  return &persistent[slot].call;
}

int MPI_Start(MPI_Request *request) {
  record(*remembered(*request));
  return PMPI_Start(request);
}

int MPI_Startall(int n, MPI_Request requests[]) {
  for (int i = 0; i < n; i++) record(*remembered(requests[i]));
  return PMPI_Startall(n, requests);
}

#define LIST(...) __VA_ARGS__
#define SUM(n, term) ({ long long sum = 0; for (int i = n; i--;) sum += term; sum; })
#define ROOT(there, elsewhere) (rank(comm) == root ? (there) : (elsewhere))
#define IN neighbours(comm, 0)
#define OUT neighbours(comm, 1)
#define ALL ranks(comm)
/* In place, the arguments for sending mean nothing. */
#define SENT(usual, in_place) (s == MPI_IN_PLACE ? (in_place) : (usual))

#define WRAP(name, parameters, arguments, ...) \
  int MPI_##name parameters { record((Call){__VA_ARGS__}); return PMPI_##name arguments; }
#define LATER(name, parameters, arguments, ...) \
  WRAP(name, (LIST parameters, MPI_Request *q), (LIST arguments, q), __VA_ARGS__)
#define PERSISTENT(name, parameters, arguments, ...) \
  int MPI_##name(LIST parameters, MPI_Request *q) { \
    int error = PMPI_##name(LIST arguments, q); \
    if (!error) *remembered(*q) = (Call){__VA_ARGS__}; \
    return error; \
  }
#define BOTH(name, later, ...) WRAP(name, __VA_ARGS__) LATER(later, __VA_ARGS__)

#define S(N) const void *s, N sn, MPI_Datatype st
#define R(N) void *r, N rn, MPI_Datatype rt
#define SV(N, D) const void *s, const N sn[], const D sd[], MPI_Datatype st
#define RV(N, D) void *r, const N rn[], const D rd[], MPI_Datatype rt
#define SEND(how, name, N) how(name, (S(N), int to, int tag, MPI_Comm comm), \
  (s, sn, st, to, tag, comm), EXCHANGE, bytes(sn, st), 0, 1)
#define RECEIVE(how, name, N) how(name, (R(N), int from, int tag, MPI_Comm comm), \
  (r, rn, rt, from, tag, comm), EXCHANGE, 0, bytes(rn, rt), 0)
#define REDUCE(name, later, N) BOTH(name, later, \
  (const void *s, R(N), MPI_Op op, MPI_Comm comm), (s, r, rn, rt, op, comm), \
  POOL, bytes(rn, rt), bytes(rn, rt), 1)
#define EVEN(name, later, N, ...) BOTH(name, later, (S(N), R(N), MPI_Comm comm), \
  (s, sn, st, r, rn, rt, comm), __VA_ARGS__)
#define UNEVEN(name, later, N, D, in, out) BOTH(name, later, (SV(N, D), RV(N, D), MPI_Comm comm), \
  (s, sn, sd, st, r, rn, rd, rt, comm), EXCHANGE, \
  SENT(bytes(SUM(out, sn[i]), st), bytes(SUM(in, rn[i]), rt)), bytes(SUM(in, rn[i]), rt), \
  SUM(out, SENT(sn, rn)[i] > 0))

/* Every call, for counts of type N and offsets of type D. */
#define CALLS(c, N, D) \
  SEND(WRAP, Send##c, N) SEND(WRAP, Ssend##c, N) SEND(LATER, Isend##c, N) \
  SEND(LATER, Issend##c, N) SEND(PERSISTENT, Send_init##c, N) \
  RECEIVE(LATER, Irecv##c, N) RECEIVE(PERSISTENT, Recv_init##c, N) \
  WRAP(Recv##c, (R(N), int from, int tag, MPI_Comm comm, MPI_Status *status), \
    (r, rn, rt, from, tag, comm, status), EXCHANGE, 0, bytes(rn, rt), 0) \
  WRAP(Mrecv##c, (R(N), MPI_Message *message, MPI_Status *status), \
    (r, rn, rt, message, status), EXCHANGE, 0, bytes(rn, rt), 0) \
  WRAP(Sendrecv##c, (S(N), int to, int a, R(N), int from, int b, MPI_Comm comm, MPI_Status *status), \
    (s, sn, st, to, a, r, rn, rt, from, b, comm, status), EXCHANGE, bytes(sn, st), bytes(rn, rt), 1) \
  REDUCE(Allreduce##c, Iallreduce##c, N) REDUCE(Scan##c, Iscan##c, N) \
  REDUCE(Exscan##c, Iexscan##c, N) \
  BOTH(Reduce##c, Ireduce##c, (const void *s, R(N), MPI_Op op, int root, MPI_Comm comm), \
    (s, r, rn, rt, op, root, comm), POOL, bytes(rn, rt), ROOT(bytes(rn, rt), 0), 1) \
  BOTH(Bcast##c, Ibcast##c, (R(N), int root, MPI_Comm comm), (r, rn, rt, root, comm), \
    POOL, ROOT(bytes(rn, rt), 0), ROOT(0, bytes(rn, rt)), 1) \
  BOTH(Gather##c, Igather##c, (S(N), R(N), int root, MPI_Comm comm), \
    (s, sn, st, r, rn, rt, root, comm), \
    POOL, SENT(bytes(sn, st), 0), ROOT(ALL * bytes(rn, rt), 0), 1) \
  BOTH(Gatherv##c, Igatherv##c, (S(N), RV(N, D), int root, MPI_Comm comm), \
    (s, sn, st, r, rn, rd, rt, root, comm), \
    POOL, SENT(bytes(sn, st), 0), ROOT(bytes(SUM(ALL, rn[i]), rt), 0), 1) \
  BOTH(Scatter##c, Iscatter##c, (S(N), R(N), int root, MPI_Comm comm), \
    (s, sn, st, r, rn, rt, root, comm), \
    POOL, ROOT(ALL * bytes(sn, st), 0), r == MPI_IN_PLACE ? 0 : bytes(rn, rt), 1) \
  BOTH(Scatterv##c, Iscatterv##c, (SV(N, D), R(N), int root, MPI_Comm comm), \
    (s, sn, sd, st, r, rn, rt, root, comm), \
    POOL, ROOT(bytes(SUM(ALL, sn[i]), st), 0), r == MPI_IN_PLACE ? 0 : bytes(rn, rt), 1) \
  BOTH(Allgatherv##c, Iallgatherv##c, (S(N), RV(N, D), MPI_Comm comm), \
    (s, sn, st, r, rn, rd, rt, comm), \
    POOL, bytes(rn[rank(comm)], rt), bytes(SUM(ALL, rn[i]), rt), 1) \
  EVEN(Allgather##c, Iallgather##c, N, POOL, bytes(rn, rt), ALL * bytes(rn, rt), 1) \
  EVEN(Alltoall##c, Ialltoall##c, N, EXCHANGE, ALL * bytes(rn, rt), ALL * bytes(rn, rt), 1) \
  EVEN(Neighbor_allgather##c, Ineighbor_allgather##c, N, \
    EXCHANGE, OUT * bytes(sn, st), IN * bytes(rn, rt), OUT) \
  EVEN(Neighbor_alltoall##c, Ineighbor_alltoall##c, N, \
    EXCHANGE, OUT * bytes(sn, st), IN * bytes(rn, rt), OUT) \
  UNEVEN(Alltoallv##c, Ialltoallv##c, N, D, ALL, ALL) \
  UNEVEN(Neighbor_alltoallv##c, Ineighbor_alltoallv##c, N, D, IN, OUT)

CALLS(, int, int)
#if MPI_VERSION >= 4
CALLS(_c, MPI_Count, MPI_Aint)
#endif
