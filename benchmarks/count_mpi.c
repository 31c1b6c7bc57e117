/* Preloaded into a job, it counts the collectives of all libraries through MPI's profiling interface. */

#include <mpi.h>

long collectives;

#define COUNTED(name, parameters, arguments) \
  int MPI_##name parameters {                \
    int size;                                \
    PMPI_Comm_size(comm, &size);             \
    collectives += size > 1;                 \
    return PMPI_##name arguments;            \
  }

COUNTED(Allreduce, (const void *s, void *r, int n, MPI_Datatype t, MPI_Op o, MPI_Comm comm), (s, r, n, t, o, comm))
COUNTED(Scan, (const void *s, void *r, int n, MPI_Datatype t, MPI_Op o, MPI_Comm comm), (s, r, n, t, o, comm))
COUNTED(Bcast, (void *s, int n, MPI_Datatype t, int root, MPI_Comm comm), (s, n, t, root, comm))
COUNTED(Allgather, (const void *s, int n, MPI_Datatype t, void *r, int m, MPI_Datatype u, MPI_Comm comm),
        (s, n, t, r, m, u, comm))
