"""What the commands do, each as a short sequence of steps."""
