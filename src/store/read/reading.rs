//! Following the catalog without a lock, while writers merge its runs and rewrite its packs.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::extent_reader::ExtentReader;
use crate::shard::{Entry, ExtentId, Moment, Name, Pack, Piece, Placement};
use crate::store::catalog::{Catalog, Scope, View};
use crate::store::cluster::Cluster;
use crate::store::error::{Error, Result};
use crate::store::extent::{Access, OpenExtent, Traffic};
use crate::store::progress::Meter;
use crate::sync::Unpoisoned;

/// How often a lookup starts over because a writer took its runs away.
const RETRIES: usize = 100;
/// The most extents that are kept open for the objects to come.
const KEPT_OPEN: usize = 3;

pub(in crate::store) struct Reading {
    pub catalog: Arc<Catalog>,
    pub meter: Meter,
    /// If set, a name stands for the version that was current then.
    pub as_of: Option<Moment>,
    view: Mutex<View>,
    /// Packs, and extents that have been opened ahead of their object. The latest comes first.
    kept: Mutex<VecDeque<Arc<ExtentReader>>>,
}

impl Reading {
    pub fn new(catalog: &Arc<Catalog>, meter: &Meter, view: View) -> Arc<Self> {
        Self::with_time(catalog, meter, view, None)
    }

    /// The store as it was at an earlier `moment`.
    pub fn at(&self, moment: Moment) -> Result<Arc<Self>> {
        let reading = Self::with_time(&self.catalog, &self.meter, self.view(), Some(moment));
        reading.check_history(&reading.view())?;
        Ok(reading)
    }

    fn with_time(
        catalog: &Arc<Catalog>,
        meter: &Meter,
        view: View,
        as_of: Option<Moment>,
    ) -> Arc<Self> {
        Arc::new(Self {
            catalog: Arc::clone(catalog),
            meter: meter.clone(),
            as_of,
            view: Mutex::new(view),
            kept: Mutex::default(),
        })
    }

    pub fn view(&self) -> View {
        self.view.unpoisoned().clone()
    }

    /// Replaces the view `outdated` with the latest. Returns whether the view is now another.
    pub fn refresh(&self, outdated: &View) -> Result<bool> {
        if !Arc::ptr_eq(&self.view().head, &outdated.head) {
            return Ok(true);
        }
        let fresh = self.catalog.survey(Scope::Everything)?.checked()?;
        let has_changed = !fresh.is_same(outdated);
        if has_changed {
            *self.view.unpoisoned() = fresh;
        }
        Ok(has_changed)
    }

    /// Looks something up, in a later commit if the runs of this one have gone.
    pub fn look_up<T>(&self, mut look: impl FnMut(&View) -> Result<T>) -> Result<T> {
        let mut retries = 0..RETRIES;
        loop {
            let view = self.view();
            match look(&view) {
                Err(Error::CatalogLost { .. })
                    if retries.next().is_some() && self.refresh(&view)? => {}
                outcome => return outcome,
            }
        }
    }

    /// Fails if some version that was current at this reading's time may have expired.
    pub(super) fn check_history(&self, view: &View) -> Result<()> {
        let Some(moment) = self.as_of else {
            return Ok(());
        };
        let keeps_any = !view.cluster.roster.keep.is_zero();
        let now = self.catalog.nodes.options.now();
        let begins = view.head.commit().history.beginning(now);
        // A beginning that lies ahead is from a clock that was wrong, and must not hide the history.
        let is_known = moment >= begins || begins > now;
        if keeps_any && is_known {
            return Ok(());
        }
        Err(Error::NoHistory {
            begins: keeps_any.then(|| begins.into()),
        })
    }

    fn entry_in(&self, view: &View, name: &Name) -> Result<Option<Entry>> {
        let Some(moment) = self.as_of else {
            return view.entry(name);
        };
        self.check_history(view)?;
        let mut found = None;
        for entry in view.versions_of(name) {
            let entry = entry?;
            if entry.was_current_at(moment) {
                found = Some(entry);
            }
        }
        Ok(found)
    }

    pub fn find(&self, name: &Name) -> Result<(View, Entry)> {
        self.look_up(|view| match self.entry_in(view, name)? {
            Some(entry) => Ok((view.clone(), entry)),
            None => Err(view.not_found(name.clone())),
        })
    }

    /// What has become of an object that could not be read. `None` if nothing has changed.
    pub(super) fn find_again(&self, view: &View, entry: &Entry) -> Result<Option<(View, Entry)>> {
        let (fresh, found) = self.afresh(entry.name())?.find(entry.name())?;
        let has_same_placement =
            |piece: &Piece| view.placement(piece.extent).ok() == fresh.placement(piece.extent).ok();
        let is_same = found == *entry
            && fresh.has_same_nodes(view)
            && entry.pieces.iter().all(has_same_placement);
        Ok((!is_same).then_some((fresh, found)))
    }

    /// Whether an extent that held some of the object `name` is known to have been retired or moved.
    pub(super) fn has_gone(&self, extent: &ExtentReader, name: &Name) -> bool {
        let is_absent = |view: &View| {
            Ok(view.is_complete() && !view.has_extent_at(extent.id(), extent.placement())?)
        };
        let answer = self.afresh(name).and_then(|fresh| fresh.look_up(is_absent));
        answer.unwrap_or(false)
    }

    /// A reading of the latest commit, for the object `name`.
    fn afresh(&self, name: &Name) -> Result<Arc<Self>> {
        let fresh = self.catalog.survey(Scope::Object(name))?.checked()?;
        Ok(Self::with_time(
            &self.catalog,
            &self.meter,
            fresh,
            self.as_of,
        ))
    }

    /// The extent that holds a piece, which is open already if it is a pack that was used lately.
    pub(super) fn open(&self, view: &View, piece: &Piece) -> Result<Arc<ExtentReader>> {
        let mut kept = self.kept.unpoisoned();
        let is_wanted = |open: &&Arc<ExtentReader>| {
            open.id() == piece.extent && Arc::ptr_eq(&open.cluster, &view.cluster)
        };
        if let Some(open) = kept.iter().find(is_wanted) {
            open.share();
            return Ok(Arc::clone(open));
        }
        // Workers come to a new pack together, and wait so that one opens it for all.
        let is_shared = piece.offset > 0 || piece.length <= Pack::LARGEST_OBJECT as u64;
        let opened = if is_shared && !piece.extent.has_named_key() {
            Arc::new(self.open_reader(view, piece.extent)?)
        } else {
            drop(kept);
            let opened = self.open_reader(view, piece.extent)?;
            kept = self.kept.unpoisoned();
            Arc::new(opened)
        };
        if opened.is_pack() && !kept.iter().any(|open| is_wanted(&open)) {
            self.keep(&mut kept, &opened);
        }
        Ok(opened)
    }

    /// The nodes of an extent as of `view`, or of a later commit if the runs of that one have gone.
    fn locate(&self, view: &View, extent: ExtentId) -> Result<(Arc<Cluster>, Placement)> {
        let locate = |view: &View| {
            // One that has been retired is as absent from the first nodes as from any.
            let placement = view.placement(extent)?;
            let placement = placement.unwrap_or_else(|| view.cluster.roster.first.clone());
            Ok((Arc::clone(&view.cluster), placement))
        };
        locate(view).or_else(|_| self.look_up(locate))
    }

    fn open_reader(&self, view: &View, extent: ExtentId) -> Result<ExtentReader> {
        let (cluster, placement) = self.locate(view, extent)?;
        ExtentReader::open(&cluster, extent, &placement)
    }

    /// The shards of an extent, for a job that has no object open.
    pub fn open_extent(&self, extent: ExtentId, traffic: &Arc<Traffic>) -> Result<OpenExtent> {
        let (cluster, placement) = self.locate(&self.view(), extent)?;
        OpenExtent::open(&cluster, extent, &placement, Access::Cached, traffic)
    }

    /// Opens an extent before its objects are, and has the nodes fetch this `content` of it.
    pub(super) fn read_ahead(&self, extent: ExtentId, content: &[Range<u64>]) {
        // Opening the object meets any failure again.
        if let Ok(opened) = self.open_reader(&self.view(), extent) {
            opened.read_ahead(content);
            self.keep(&mut self.kept.unpoisoned(), &Arc::new(opened));
        }
    }

    fn keep(&self, kept: &mut VecDeque<Arc<ExtentReader>>, extent: &Arc<ExtentReader>) {
        kept.truncate(self.catalog.nodes.extents_at_once().min(KEPT_OPEN) - 1);
        kept.push_front(Arc::clone(extent));
    }
}
