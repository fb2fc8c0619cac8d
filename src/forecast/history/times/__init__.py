"""From stamps as they are written to instants, and from instants to regular steps."""
