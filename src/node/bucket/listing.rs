//! Listing a bucket: all of the keys, or an error.
//!
//! The listing of `object_store` takes a cut-off answer for a whole one, and fails on any key that
//! it dislikes, so this one reads the answers itself.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::DateTime;
use serde::Deserialize;

use super::answer;
use super::client::Client;
use super::fault::Fault;

/// A server may send pages without keys while it passes over deleted ones, but not for ever.
const MOST_EMPTY_PAGES: usize = 1000;

/// The files of a listing, by their paths below the node's root.
pub(super) type Listing = BTreeMap<String, Listed>;

pub(super) struct Listed {
    /// Changes when the file is written again.
    pub stamp: String,
    /// It had been written at least this long when it was listed, by the server's clock alone.
    pub age: Duration,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Page {
    is_truncated: bool,
    next_continuation_token: Option<String>,
    prefix: Option<String>,
    key_count: Option<usize>,
    #[serde(default)]
    pub contents: Vec<Entry>,
    #[serde(default)]
    common_prefixes: Vec<serde::de::IgnoredAny>,
    /// The server's time, in seconds since 1970, at or before the moment that it made the page.
    #[serde(skip)]
    made_after: Option<i64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Entry {
    pub key: String,
    #[serde(default)]
    last_modified: String,
    #[serde(default, rename = "ETag")]
    e_tag: String,
}

/// The files whose paths begin with `start`.
pub(super) async fn list(client: &Arc<Client>, start: &str) -> Result<Listing, Fault> {
    list_in_pages(client, start, None).await
}

/// The files whose paths begin with `start`, asked for in pages of `page_size` keys if that is given.
pub(super) async fn list_in_pages(
    client: &Arc<Client>,
    start: &str,
    page_size: Option<&str>,
) -> Result<Listing, Fault> {
    let prefix = format!("{}{start}", client.prefix);
    let mut listing = Listing::new();
    let mut tokens = HashSet::new();
    let mut empty_pages = 0;
    let mut token: Option<String> = None;
    loop {
        let mut query = vec![("list-type", "2"), ("prefix", &prefix)];
        query.extend(token.as_deref().map(|token| ("continuation-token", token)));
        query.extend(page_size.map(|size| ("max-keys", size)));
        let page = client.request(|| fetch(client, &query, &prefix)).await?;
        let known = listing.len();
        for entry in page.contents {
            let path = entry.key[client.prefix.len()..].to_owned();
            listing.insert(path, entry.listed(page.made_after));
        }
        if listing.len() > known {
            empty_pages = 0;
        } else {
            empty_pages += 1;
        }
        let Some(next) = page.next_continuation_token else {
            return Ok(listing);
        };
        if empty_pages >= MOST_EMPTY_PAGES || !tokens.insert(next.clone()) {
            return Err(Fault::nonsense("its listing goes in circles"));
        }
        token = Some(next);
    }
}

async fn fetch(client: &Client, query: &[(&str, &str)], prefix: &str) -> Result<Page, Fault> {
    let asked = Instant::now();
    let document = client.ask_bucket(query, None).await?;
    let mut page = Page::parse(&document.body, prefix)?;
    let took = asked.elapsed().as_secs() as i64;
    page.made_after = document.server_time.map(|now| now - took);
    Ok(page)
}

impl Page {
    pub fn parse(body: &[u8], prefix: &str) -> Result<Self, Fault> {
        let mut page: Self = answer::parse(body, "ListBucketResult")?;
        page.next_continuation_token
            .take_if(|token| token.is_empty());
        let is_stray = |entry: &Entry| !entry.key.starts_with(prefix);
        let flaw = if page.is_truncated && page.next_continuation_token.is_none() {
            "is cut off, with no way to ask for the rest"
        } else if page.key_count > Some(page.contents.len()) || !page.common_prefixes.is_empty() {
            "leaves out some of its keys"
        } else if page.prefix.as_ref().is_some_and(|echo| echo != prefix)
            || page.contents.iter().any(is_stray)
        {
            "is not of the prefix that was asked for"
        } else {
            return Ok(page);
        };
        Err(Fault::nonsense(format!("its listing {flaw}")))
    }
}

impl Entry {
    pub fn listed(self, now: Option<i64>) -> Listed {
        let written = DateTime::parse_from_rfc3339(&self.last_modified).ok();
        Listed {
            age: super::client::age(written.map(|time| time.timestamp()), now),
            stamp: self.last_modified + &self.e_tag,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WHOLE: &str = "<?xml version=\"1.0\"?>\n<ListBucketResult><Prefix>n/</Prefix>\
        <Contents><Key>n/a&amp;b</Key></Contents><KeyCount>2</KeyCount>\
        <IsTruncated>false</IsTruncated><Contents><Key>n//odd</Key></Contents></ListBucketResult>";

    #[test]
    fn a_page_that_is_cut_anywhere_is_refused() {
        let page = Page::parse(WHOLE.as_bytes(), "n/").unwrap();
        let keys = page.contents.iter().map(|entry| entry.key.as_str());
        assert!(keys.eq(["n/a&b", "n//odd"]));
        let uncounted = WHOLE.replace("<KeyCount>2</KeyCount>", "");
        for length in 0..uncounted.len() {
            let cut = &uncounted[..length];
            assert!(Page::parse(cut.as_bytes(), "n/").is_err(), "{cut}");
        }
    }

    #[test]
    fn a_page_that_is_not_what_was_asked_for_is_refused() {
        for (from, to) in [
            ("false", "true"),
            (
                "false</IsTruncated>",
                "true</IsTruncated><NextContinuationToken/>",
            ),
            ("<IsTruncated>false</IsTruncated>", ""),
            ("ListBucketResult", "ListAllMyBucketsResult"),
            ("<KeyCount>2", "<KeyCount>3"),
            ("<Prefix>n/", "<Prefix>n/a"),
            ("<Key>n/a", "<Key>m/a"),
            (
                "<KeyCount>",
                "<CommonPrefixes><Prefix>n/c/</Prefix></CommonPrefixes><KeyCount>",
            ),
        ] {
            let changed = WHOLE.replace(from, to);
            assert!(Page::parse(changed.as_bytes(), "n/").is_err(), "{changed}");
        }
    }
}
