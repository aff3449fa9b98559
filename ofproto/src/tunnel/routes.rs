//! The routes to the far ends that are in use. Each is asked for once, and again when the routing tables change, so
//! the size of those tables costs nothing and a change drops only the megaflows whose route it has altered.

use std::net::IpAddr;
use std::sync::Arc;

use datapath::Datapath;
use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::dependency::DependsOn;

/// Destinations whose routes are remembered. At one more, all are forgotten and asked for again as needed.
const MAX_DESTINATIONS: usize = 32_768;

/// What a route can depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Destination {
    pub address: IpAddr,
    pub source: Option<IpAddr>,
    pub mark: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub device: Arc<str>,
    pub source: IpAddr,
    pub gateway: Option<IpAddr>,
    /// If the host's IP stack would send the packet the same way, the device's MTU.
    pub host_mtu: Option<u32>,
}

/// The routing tables.
pub trait Router: Send + Sync {
    /// Called on any thread. It must not block.
    fn route(&self, destination: &Destination) -> Option<Route>;
}

#[derive(Default)]
struct State {
    router: Option<Arc<dyn Router>>,
    known: HashMap<Destination, Option<Route>>,
}

pub struct Routes {
    datapath: Datapath,
    /// Held while the router is asked, so that an answer from before a change is here when that is followed up.
    state: Mutex<State>,
}

impl Routes {
    pub(crate) fn new(datapath: Datapath) -> Self {
        Self { datapath, state: Mutex::default() }
    }

    pub fn set_router(&self, router: Option<Arc<dyn Router>>) {
        let state = &mut *self.state.lock();
        state.router = router;
        self.forget(state);
    }

    fn forget(&self, state: &mut State) {
        state.known = HashMap::new();
        self.datapath.invalidate(DependsOn::Routes.invalidations());
    }

    /// The answer stands until [`DependsOn::route`] or [`DependsOn::Routes`] is invalidated.
    pub fn get(&self, destination: &Destination) -> Option<Route> {
        let state = &mut *self.state.lock();
        if let Some(route) = state.known.get(destination) {
            return route.clone();
        }
        if state.known.len() >= MAX_DESTINATIONS {
            self.forget(state);
        }
        let route = state.router.as_ref()?.route(destination);
        state.known.insert(*destination, route.clone());
        route
    }

    /// Follows up a change to the routing tables.
    pub fn refresh(&self) {
        let mut changed: Vec<Destination> = self.state.lock().known.keys().copied().collect();
        changed.retain(|destination| {
            let State { router, known } = &mut *self.state.lock();
            let Some((router, old)) = router.as_ref().zip(known.get_mut(destination)) else { return false };
            std::mem::replace(old, router.route(destination)) != *old
        });
        self.datapath.invalidate(changed.iter().flat_map(|destination| DependsOn::route(destination).invalidations()));
    }
}

carry::record!(Route { device, source, gateway, host_mtu });
