import type { ComponentChildren } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";

const GAP = 6;

/** A card under its anchor, or over it where there is no room below. */
export function Hover({ anchor, children }: { anchor: Element; children: ComponentChildren }) {
  const card = useRef<HTMLDivElement>(null);
  useLayoutEffect(() => {
    function place() {
      const { left, width, top, bottom } = anchor.getBoundingClientRect();
      const { offsetWidth, offsetHeight, style } = card.current!;
      const furthest = document.documentElement.clientWidth - offsetWidth - GAP;
      const fitsBelow = bottom + GAP + offsetHeight < innerHeight;
      style.left = `${Math.max(Math.min(left + (width - offsetWidth) / 2, furthest), GAP)}px`;
      style.top = `${fitsBelow ? bottom + GAP : top - GAP - offsetHeight}px`;
    }
    place();
    addEventListener("scroll", place, true);
    return () => removeEventListener("scroll", place, true);
  });
  return (
    <div ref={card} role="tooltip" class="hover">
      {children}
    </div>
  );
}
