import type { NodeId } from '../../../core/adapters.js';
import { checkNumber, invalid } from '../../../core/arguments.js';
import { CoveyError, show } from '../../../core/errors.js';
import { checkNodeId } from '../../../core/settings.js';
import { MAX_SITES } from '../../limits.js';

/** Two site servers that can reach each other, and the delay between them. */
export type SiteLink = readonly [a: NodeId, b: NodeId, delayMs: number];

/** The minimum spanning tree of the links, as one site sees it. Every site derives the same tree. */
export class Tree {
  readonly self: NodeId;
  readonly sites: readonly NodeId[];
  /** The site with the lowest id. */
  readonly root: NodeId;
  readonly neighbours: readonly NodeId[];
  readonly edges: readonly (readonly [NodeId, NodeId])[];
  readonly #firstHops = new Map<NodeId, NodeId>();

  constructor(self: NodeId, links: readonly SiteLink[]) {
    const sorted = checkLinks(links).sort((x, y) => x[2] - y[2] || order(x[0], y[0]) || order(x[1], y[1]));
    this.self = self;
    this.sites = [...new Set([self, ...sorted.flatMap((link) => [link[0], link[1]])])].sort(order);
    this.root = this.sites[0] ?? self;
    if (this.sites.length > MAX_SITES) {
      throw new CoveyError('TOO_LARGE', `links name ${this.sites.length} sites; the limit is ${MAX_SITES}.`);
    }
    this.edges = spanningEdges(sorted);
    this.neighbours = this.#beside(self);
    for (const neighbour of this.neighbours) this.#firstHops.set(neighbour, neighbour);
    for (const [site, hop] of this.#firstHops) {
      for (const next of this.#beside(site)) if (next !== self) this.#firstHops.set(next, hop);
    }
    const apart = this.sites.filter((site) => site !== self && !this.#firstHops.has(site));
    if (apart.length > 0) {
      const text = `links leave this server, ${show(self)}, unconnected to ${apart.map(show).join(', ')}.`;
      throw new CoveyError('INVALID_ARGUMENT', `${text} Add a link, and name each server by its transport's id.`);
    }
  }

  /** The neighbour on the way to `site`. Undefined for this site, and for one that the links do not name. */
  toward(site: NodeId): NodeId | undefined {
    return this.#firstHops.get(site);
  }

  #beside(site: NodeId): NodeId[] {
    return this.edges.flatMap(([a, b]) => (a === site ? [b] : b === site ? [a] : []));
  }
}

/** Kruskal's algorithm, on links that are sorted by delay. */
function spanningEdges(links: readonly SiteLink[]): [NodeId, NodeId][] {
  const parents = new Map<NodeId, NodeId>();
  const groupOf = (site: NodeId): NodeId => {
    const parent = parents.get(site);
    return parent === undefined ? site : groupOf(parent);
  };
  const edges: [NodeId, NodeId][] = [];
  for (const [a, b] of links) {
    if (groupOf(a) === groupOf(b)) continue;
    parents.set(groupOf(a), groupOf(b));
    edges.push([a, b]);
  }
  return edges;
}

function checkLinks(links: unknown): SiteLink[] {
  if (!Array.isArray(links)) throw invalid('links', 'an array of [a, b, delayMs], or [] for a single site', links);
  return Array.from(links, (link: unknown, index) => {
    const name = `links[${index}]`;
    if (!Array.isArray(link) || link.length !== 3) throw invalid(name, '[a, b, delayMs]', link);
    const a = checkNodeId(`${name}[0]`, link[0]);
    const b = checkNodeId(`${name}[1]`, link[1]);
    if (a === b) throw invalid(`${name}[1]`, 'another site than the first', b);
    const delayMs = checkNumber(`the delay of ${name}`, link[2], 0);
    return a < b ? [a, b, delayMs] : [b, a, delayMs];
  });
}

function order(a: string, b: string): number {
  return a < b ? -1 : Number(a > b);
}
