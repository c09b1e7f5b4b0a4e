//! Both ends of a link in one process.
