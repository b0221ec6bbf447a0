"""Results as plain, versioned state."""
