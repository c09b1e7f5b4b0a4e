//! The settings that a store keeps in its roster.

use std::time::{Duration, SystemTime};

use super::limits::{layouts_in_use, most_max_away};
use crate::code::Layout;
use crate::shard::Roster;
use crate::store::catalog::{Outcome, Scope, Session};
use crate::store::error::{Error, Result};
use crate::store::read::Reading;
use crate::store::write::{Committed, Writing};

/// What [`Store::settings`](crate::Store::settings) found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The stored format.
    pub format: u32,
    /// The layout of new objects.
    pub layout: Layout,
    /// How many nodes a write may miss.
    pub max_away: usize,
    /// The most that is safe for that, with the store's nodes and the layouts that it has.
    pub most_max_away: usize,
    /// How long a version that was replaced or deleted is kept. Zero for not at all.
    pub keep: Duration,
    /// The earliest time that the store can be shown [as of](crate::Snapshot::as_of), if it keeps history.
    pub history_begins: Option<SystemTime>,
    /// The sum of the sizes of the kept versions.
    pub kept_bytes: u64,
}

pub(in crate::store) fn settings(writing: &Writing) -> Result<Settings> {
    let view = writing.catalog.survey(Scope::Nothing)?.checked()?;
    Reading::new(&writing.catalog, &writing.meter, view).look_up(|view| {
        let roster = &view.cluster.roster;
        let history = view.head.commit().history;
        let now = writing.catalog.nodes.options.now();
        Ok(Settings {
            format: if view.head.needs_migration() {
                1
            } else {
                roster.format()
            },
            layout: roster.layout,
            max_away: roster.max_away,
            keep: roster.keep,
            history_begins: (!roster.keep.is_zero()).then(|| history.beginning(now).into()),
            kept_bytes: history.bytes,
            most_max_away: most_max_away(roster, &layouts_in_use(view)?),
        })
    })
}

pub(in crate::store) fn set_max_away(writing: &Writing, max_away: usize) -> Result<Committed> {
    let mut session = Session::open_for_roster(&writing.catalog, &writing.meter)?;
    let view = session.view();
    let layouts = view.unless_overtaken(layouts_in_use(view))?;
    let most = most_max_away(&view.cluster.roster, &layouts);
    if max_away > most {
        return Err(Error::invalid(format!(
            "a write to this store may miss at most {most} of its nodes, not {max_away}: two writes must \
             share a node, any nodes that can decode must know the last write, and a new object must \
             survive one more loss"
        )));
    }
    let roster = Roster {
        max_away,
        ..Roster::clone(&view.cluster.roster)
    };
    session
        .change_roster_if_other(roster, &writing.meter)
        .map(committed)
}

pub(in crate::store) fn set_keep(writing: &Writing, keep: Duration) -> Result<Committed> {
    let Ok(seconds) = u32::try_from(keep.as_nanos().div_ceil(1_000_000_000)) else {
        return Err(Error::invalid("versions can be kept for 136 years at most"));
    };
    let mut session = Session::open(&writing.catalog, &writing.meter)?;
    let roster = Roster {
        keep: Duration::from_secs(seconds.into()),
        ..Roster::clone(&session.cluster().roster)
    };
    let outcome = session.change_roster_if_other(roster, &writing.meter)?;
    drop(session);
    writing.expire()?;
    Ok(committed(outcome))
}

pub(super) fn committed(outcome: Outcome) -> Committed {
    Committed {
        replaced: 0,
        missed: outcome.missed,
    }
}
