//! What `backend` and `gateway` share, since both show a store the way S3 would.
//!
//! What one of them writes, the other reads: both keep headers as `attributes` and unfinished
//! `uploads` in the same form. Both page through a `listing`, `delete` many objects together, and
//! call the store from async code through `blocking`. This folder may import `store`.

pub(crate) mod attributes;
pub(crate) mod blocking;
pub(crate) mod delete;
pub(crate) mod listing;
pub(crate) mod uploads;
