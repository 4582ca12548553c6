"""What any simulator or filter needs: propensities, segments, events, starts and observations."""
