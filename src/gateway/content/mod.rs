//! Moving content in bounded memory. A request's `body` is checked against its `claims` as it is
//! stored by `upload`. `download` streams an object out.

mod body;
mod claims;
mod download;
mod upload;

pub(super) use body::Content;
pub(super) use claims::{Claims, checked_xml};
pub(super) use download::Download;
pub(super) use upload::{Destination, store};
