"""The gRPC service: uploads, the job store, and the dispatcher that feeds the cluster."""
