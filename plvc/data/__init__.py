"""From any table to one clean sample. docs/architecture.md says where each rule lives."""
