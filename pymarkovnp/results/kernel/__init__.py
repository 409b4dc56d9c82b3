"""The results of a kernel fit, whether of a panel or of a stream."""
