use std::collections::BTreeMap;

use weir_testkit::*;

/// Each node's path from the source, once all `count` nodes are in one sound tree.
fn tree(source: &Node, count: usize, fanout: usize) -> BTreeMap<String, Vec<String>> {
    let mut paths = BTreeMap::new();
    eventually("a whole tree", || {
        let nodes = source.api("streams/a")["nodes"].as_array().unwrap().clone();
        let path = |node: &serde_json::Value| serde_json::from_value::<Vec<String>>(node["path"].clone()).unwrap();
        paths = nodes.iter().map(|node| (node["id"].as_str().unwrap().to_owned(), path(node))).collect();
        // If each path is its parent's path and one more step, they all end at the source without a loop.
        let hangs_from_parent = |path: &Vec<String>| match path.as_slice() {
            [only] => *only == source.id,
            [.., parent, _] => paths.get(parent).is_some_and(|above| *above == path[..path.len() - 1]),
            [] => false,
        };
        let feeds = nodes.iter().map(|node| node["relays"].as_u64().unwrap() as usize);
        assert!(feeds.clone().all(|feeds| feeds <= fanout), "{nodes:?}");
        paths.len() == count && paths.values().all(hangs_from_parent) && feeds.sum::<usize>() == count - 1
    });
    paths
}

fn thirty_nodes(fanout: Option<usize>, depth: std::ops::RangeInclusive<usize>) {
    raise_descriptor_limit();
    let redis = Redis::start();
    let setting = fanout.map(|fanout| fanout.to_string()).unwrap_or_default();
    let mut nodes = Vec::from(Node::cluster::<30>(&redis, &[("WEIR_RELAY_FANOUT", &setting), ("WEIR_WORKERS", "1")]));
    let source = nodes.remove(0);
    let fanout = fanout.unwrap_or(16);
    let mut publisher = source.push("a");
    let mut viewers = nodes.iter().map(Node::connect).collect::<Vec<_>>();
    viewers.iter_mut().for_each(|viewer| viewer.ask("PULL", "a", ""));
    viewers.iter_mut().for_each(|viewer| drop(viewer.expect("OK")));
    let paths = tree(&source, 30, fanout);
    assert_eq!(source.metric("relays{direction=\"out\"}") as usize, fanout);
    let deepest = paths.values().max_by_key(|path| path.len()).unwrap();
    assert!(depth.contains(&deepest.len()), "{deepest:?}");
    publisher.put(0);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([0]));

    let inner = nodes.iter().position(|node| node.id == deepest[1]).unwrap();
    nodes[inner].connect().begin("PULL", "a", "&only_source=true").expect_end();
    drop((nodes.remove(inner), viewers.remove(inner)));
    (1..20).for_each(|number| publisher.put(number));
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments(1..20));
    tree(&source, 29, fanout);

    let leaf = nodes.last().unwrap();
    let mut successor = leaf.push("a");
    successor.put(20);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([20]));
    tree(leaf, 29, fanout);
    successor.say("CLOSE");
    viewers.iter_mut().for_each(Client::expect_end);
}

#[test]
fn a_source_feeds_sixteen_of_thirty_nodes_and_the_tree_heals() {
    thirty_nodes(None, 3..=3);
}

#[test]
fn a_deep_tree_heals_too() {
    thirty_nodes(Some(2), 5..=7);
}
