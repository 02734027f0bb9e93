//! `WEIR_*` variables, and the secrets that have a name without the prefix.

use std::{collections::BTreeMap, path::Path};

use crate::{Origin, Sources, Spec, file, load::Layers, spec};

pub(crate) type Variables = BTreeMap<String, String>;

/// Read by the command line rather than as settings.
const COMMAND_VARIABLES: [&str; 2] = ["WEIR_CONFIG", "WEIR_TOKEN"];
const UNPREFIXED: [&str; 4] = ["PUSH_SECRET", "PULL_SECRET", "JWT_SECRET", "CONTROL_SECRET"];

/// The variables that count: an empty one is unset, and those that Kubernetes injects are not meant for us.
pub(crate) fn gather(sources: &Sources, layers: &mut Layers) -> Variables {
    let from_file =
        sources.env_file.as_deref().map(read_env_file).transpose().map_err(|error| layers.errors.push(error));
    let mut variables = from_file.ok().flatten().unwrap_or_default();
    variables.extend(sources.environment.clone());
    variables.retain(|name, value| !value.is_empty() && !is_service_link(name, value));
    variables
}

pub(crate) fn apply(variables: &Variables, layers: &mut Layers) {
    for (name, value) in variables.iter().filter(|(name, _)| UNPREFIXED.iter().any(|known| name.starts_with(known))) {
        // Other programs may own such names, so an unknown one is not a mistake.
        if let Ok(named) = layers.find(name) {
            layers.set(named, value, Origin::Variable(name.clone()));
        }
    }
    for (name, value) in variables.iter().filter(|(name, _)| !COMMAND_VARIABLES.contains(&name.as_str())) {
        match name.strip_prefix("WEIR_").map(|name| layers.find(name)) {
            Some(Ok(named)) => layers.set(named, value, Origin::Variable(name.clone())),
            Some(Err(nearest)) => {
                layers
                    .errors
                    .push(format!("{name} is not a setting; {}", spec::suggestion(nearest.map(Spec::variable))));
            }
            None => {}
        }
    }
}

/// Kubernetes describes each Service of the namespace, `weir` too, in variables of these forms.
fn is_service_link(name: &str, value: &str) -> bool {
    let is_link_url = ["tcp://", "udp://", "sctp://"].iter().any(|scheme| value.starts_with(scheme));
    let names_a_port = name.contains("_PORT_") && ["_TCP", "_UDP", "_SCTP"].iter().any(|proto| name.contains(proto));
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || names_a_port
        || name.ends_with("_PORT") && is_link_url
}

fn read_env_file(path: &Path) -> Result<Variables, String> {
    let text = file::read_text(path)?;
    // The library's error quotes the line, which may hold a secret.
    dotenvy::from_read_iter(text.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|_| format!("{} has a line that is not NAME=value; quote values that hold spaces", path.display()))
}
