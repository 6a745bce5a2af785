"""From rows with times to runs on one grid."""
